/* With PLUGIN, a plug-in whose constructor makes a call. Without, a host whose thread makes it meanwhile. */
#include <dlfcn.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#ifdef PLUGIN
void while_loading(void);

__attribute__((constructor)) static void start(void) { while_loading(); }
#else
#define PLACEMAP_COMPANIONS
#include <windows.h>

static const char *subject;
static int is_loading;

static void call(void) {
    if (!strcmp(subject, "block") && !NtCurrentTeb()) _exit(1);
    if (!strcmp(subject, "slot") && !TlsSetValue(TlsAlloc(), &subject)) _exit(1);
    if (!strcmp(subject, "thread") && GetThreadPriority(GetCurrentThread()) != THREAD_PRIORITY_NORMAL) _exit(1);
}

void while_loading(void) {
    __atomic_store_n(&is_loading, 1, __ATOMIC_SEQ_CST);
    usleep(100000);
    call();
}

static void *call_meanwhile(void *unused) {
    while (!__atomic_load_n(&is_loading, __ATOMIC_SEQ_CST)) usleep(1000);
    call();
    return unused;
}

int main(int count, char **arguments) {
    pthread_t thread;
    alarm(60);
    subject = arguments[count - 1];
    if (pthread_create(&thread, NULL, call_meanwhile, NULL) || !dlopen(arguments[1], RTLD_NOW)) return 2;
    return pthread_join(thread, NULL);
}
#endif
