/* Which security attributes let another user in. */
#define PLACEMAP_COMPANIONS
#include <placemap.h>
#include <sys/mount.h>

#include "probe.h"

#include "children.h"

static HANDLE make(int kind, SECURITY_ATTRIBUTES *attributes, const char *name) {
    switch (kind) {
    case 0: return CreateFileMappingA(INVALID_HANDLE_VALUE, attributes, PAGE_READWRITE, 0, 1, name);
    case 1: return CreateEventA(attributes, FALSE, FALSE, name);
    case 2: return CreateMutexA(attributes, TRUE, name);
    default: return CreateSemaphoreA(attributes, 0, 1, name);
    }
}

/* The last error of the same call by another user. */
static int as_nobody(int kind, SECURITY_ATTRIBUTES *attributes, const char *name) {
    pid_t child = fork();
    if (child) return exit_code(child);
    become_nobody();
    HANDLE found = make(kind, attributes, name);
    DWORD error = GetLastError();
    _exit(!found || (error && kind && WaitForSingleObject(found, 0) != WAIT_TIMEOUT) ? 1 : (int)error);
}

CASE(only_a_global_name_with_a_null_dacl_is_shared_between_users) {
    if (getenv("PLACEMAP_TEST_RUNNER") || unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) || mount("fresh", "/dev/shm", "tmpfs", 0, NULL)) {
        printf("SKIPPED names between users: it needs root\n");
        return;
    }
    SECURITY_DESCRIPTOR everyone, unset;
    SECURITY_ATTRIBUTES open_to_all = {sizeof open_to_all, &everyone, FALSE}, by_default = {sizeof by_default, &unset, FALSE};
    CHECK(InitializeSecurityDescriptor(&everyone, SECURITY_DESCRIPTOR_REVISION) && SetSecurityDescriptorDacl(&everyone, TRUE, NULL, FALSE));
    CHECK(InitializeSecurityDescriptor(&unset, SECURITY_DESCRIPTOR_REVISION) && !unsetenv("PLACEMAP_NAMES_DIR"));
    struct {
        SECURITY_ATTRIBUTES *attributes;
        const char *name;
        int answer;
    } rows[] = {{&open_to_all, "Global\\a", ERROR_ALREADY_EXISTS}, {&open_to_all, "Local\\a", 0}, {&open_to_all, "a", 0}, {&by_default, "Global\\a", 0}, {NULL, "Global\\a", 0}};
    for (int kind = 0; kind < 4; kind++) {
        for (int row = 0; row < 5; row++) {
            HANDLE made = given(make(kind, rows[row].attributes, rows[row].name));
            EQUAL(GetLastError(), 0);
            EQUAL(as_nobody(kind, &open_to_all, rows[row].name), rows[row].answer);
            EQUAL(as_nobody(kind, NULL, rows[row].name), rows[row].answer);
            CHECK(CloseHandle(made));
        }
    }
}
