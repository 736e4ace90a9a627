/* Holds a wait object, a lock and a section for all users, and runs a command. With no command, it prints what it gets of them. */
#define PLACEMAP_COMPANIONS
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

static unsigned error_unless(BOOL is_done) { return is_done ? 0 : GetLastError(); }

int main(int count, char **arguments) {
    char name[64];
    DWORD done;
    snprintf(name, sizeof name, "placemap-release-%s", getenv("HOLDER_NAME"));
    unsigned of_mutex = error_unless(CreateMutexA(NULL, TRUE, name) != NULL);
    HANDLE file = CreateFileA("locked", GENERIC_READ | GENERIC_WRITE, FILE_SHARE_READ | FILE_SHARE_WRITE, NULL, OPEN_ALWAYS, 0, NULL);
    unsigned of_lock = error_unless(LockFile(file, 0, 0, MAXDWORD, MAXDWORD));
    unsigned of_write = error_unless(WriteFile(file, "x", 1, &done, NULL));
    SECURITY_DESCRIPTOR everyone;
    SECURITY_ATTRIBUTES attributes = {sizeof attributes, &everyone, FALSE};
    InitializeSecurityDescriptor(&everyone, SECURITY_DESCRIPTOR_REVISION);
    SetSecurityDescriptorDacl(&everyone, TRUE, NULL, FALSE);
    snprintf(name, sizeof name, "Global\\placemap-release-%s", getenv("HOLDER_NAME"));
    char *visits = MapViewOfFile(CreateFileMappingA(INVALID_HANDLE_VALUE, &attributes, PAGE_READWRITE, 0, 1, name), FILE_MAP_WRITE, 0, 0, 0);
    ++*visits;
    if (count > 1) return of_mutex || of_lock || of_write || system(arguments[1]);
    printf("%u %u %u %d\n", of_mutex, of_lock, of_write, *visits);
    return 0;
}
