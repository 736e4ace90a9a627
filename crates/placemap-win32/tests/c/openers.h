/* For cases in which several processes open one file. */
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <placemap.h>

#include "children.h"

#define BOTH (GENERIC_READ | GENERIC_WRITE)
#define SHARE_ALL (FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE)

static char path[400];

HELPER void make_file(void) {
    int fd = open(strcpy(path, unique("")), O_WRONLY | O_CREAT, 0666);
    CHECK(write(fd, "precious", 8) == 8 && !close(fd));
}

HELPER long length_of(const char *name) {
    struct stat facts;
    return stat(name, &facts) ? -1 : facts.st_size;
}

/* Gives the error, and closes what it has opened. */
HELPER DWORD try_open(const char *name, DWORD access, DWORD share, DWORD disposition) {
    HANDLE file = CreateFileA(name, access, share, NULL, disposition, 0, NULL);
    return file == INVALID_HANDLE_VALUE ? GetLastError() : (DWORD)!CloseHandle(file);
}

/* A process that has opened the file, and stays until it is killed. */
HELPER pid_t start_holder(DWORD access, DWORD share, DWORD flags) {
    int status;
    pid_t holder = fork();
    if (!holder) given(CreateFileA(path, access, share, NULL, OPEN_EXISTING, flags, NULL)), raise(SIGSTOP);
    CHECK(waitpid(holder, &status, WUNTRACED) == holder && WIFSTOPPED(status));
    return holder;
}

HELPER BOOL has_attributes(void) {
    BOOL has = !setxattr(path, "user.trial", "", 0, 0);
    if (!has) printf("SKIPPED a file that is deleted after a kill: no extended attributes here\n");
    return has;
}
