/* For cases with names that all users share. Include it after children.h. */
#include <sys/mount.h>

HELPER HANDLE make(int kind, SECURITY_ATTRIBUTES *attributes, const char *name) {
    switch (kind) {
    case 0: return CreateFileMappingA(INVALID_HANDLE_VALUE, attributes, PAGE_READWRITE, 0, 1, name);
    case 1: return CreateEventA(attributes, FALSE, FALSE, name);
    case 2: return CreateMutexA(attributes, TRUE, name);
    default: return CreateSemaphoreA(attributes, 0, 1, name);
    }
}

/* The last error of the same call by another user. */
HELPER int as_nobody(int kind, SECURITY_ATTRIBUTES *attributes, const char *name) {
    pid_t child = fork();
    if (child) return exit_code(child);
    become_nobody();
    HANDLE found = make(kind, attributes, name);
    DWORD error = GetLastError();
    _exit(!found || (error && kind && WaitForSingleObject(found, 0) != WAIT_TIMEOUT) ? 1 : (int)error);
}

static SECURITY_DESCRIPTOR everyone;
static SECURITY_ATTRIBUTES open_to_all = {sizeof open_to_all, &everyone, FALSE};

HELPER BOOL has_own_machine(void) {
    if (getenv("PLACEMAP_TEST_RUNNER") || unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) || mount("fresh", "/dev/shm", "tmpfs", 0, NULL)) {
        printf("SKIPPED names between users: it needs root\n");
        return FALSE;
    }
    alarm(300);
    CHECK(InitializeSecurityDescriptor(&everyone, SECURITY_DESCRIPTOR_REVISION) && SetSecurityDescriptorDacl(&everyone, TRUE, NULL, FALSE));
    return !unsetenv("PLACEMAP_NAMES_DIR");
}
