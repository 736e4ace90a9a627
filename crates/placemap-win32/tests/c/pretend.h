/* Made-up files in place of the kernel's, which only this process sees. */
#include <sched.h>
#include <stdarg.h>
#include <sys/mount.h>
#include <sys/stat.h>

/* Hides `folder` under an empty one, or says that `test` is skipped. The process has one thread. */
static int pretend(const char *folder, const char *test) {
    if (unshare(CLONE_NEWNS) == 0 && mount("none", "/", "none", MS_REC | MS_PRIVATE, NULL) == 0 &&
        mount("none", folder, "tmpfs", 0, NULL) == 0) {
        return 1;
    }
    printf("SKIPPED %s: no mount namespace here\n", test);
    return 0;
}

/* Writes a line to a file, and makes the folders that lead to it. */
__attribute__((format(printf, 2, 3))) static void put(const char *line, const char *format, ...) {
    char path[200];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(path, sizeof path, format, arguments);
    va_end(arguments);
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = 0;
        mkdir(path, 0755);
        *slash = '/';
    }
    FILE *file = (FILE *)given(fopen(path, "w"));
    CHECK(fprintf(file, "%s\n", line) > 0 && fclose(file) == 0);
}
