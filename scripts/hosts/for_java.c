/* The guest's calls, under the names that Java looks for. */
#include <jni.h>

#include "guest.h"

#define NATIVE(name) JNIEXPORT jint Java_Host_##name(JNIEnv *java __attribute__((unused)), jclass host __attribute__((unused)))

struct call { JNIEnv *java; jclass host; };

static void stumble(void *argument) {
    struct call *call = argument;
    JNIEnv *java = call->java;
    (*java)->CallStaticVoidMethod(java, call->host, (*java)->GetStaticMethodID(java, call->host, "stumble", "()V"));
}

NATIVE(start) { return guest_start(); }
NATIVE(work) { return guest_work(); }
NATIVE(callInsideTry) { return guest_call_inside_try(stumble, &(struct call){java, host}); }
