/*
 * The harness of the conformance programs, which build against placemap and with MinGW.
 *
 * A program with no argument runs all its cases. `--list` names them, and a name runs that one.
 */
#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <windows.h>

#include "newer.h"

#define PAGE page_size()
#define BLOCK ((SIZE_T)0x10000)
#define HELPER static __attribute__((unused))

HELPER SIZE_T page_size(void) {
    static SYSTEM_INFO info;
    if (!info.dwPageSize) GetSystemInfo(&info);
    return info.dwPageSize;
}

static struct {
    const char *name;
    void (*run)(void);
} cases[64];
static int case_count, failures;

#define CASE(title)                                                  \
    static void title(void);                                         \
    __attribute__((constructor)) static void enter_##title(void) {   \
        cases[case_count].name = #title;                             \
        cases[case_count++].run = title;                             \
    }                                                                \
    static void title(void)

static void compare(ULONG_PTR got, ULONG_PTR wanted, const char *text, const char *file, int line) {
    DWORD error = GetLastError();
    if (got == wanted) return;
    printf("%s:%d: %s is %#llx, not %#llx (last error %u)\n", file, line, text, (ULONGLONG)got,
           (ULONGLONG)wanted, (unsigned)error);
    fflush(stdout);
    failures++;
    SetLastError(error);
}

#define EQUAL(got, wanted) compare((ULONG_PTR)(got), (ULONG_PTR)(wanted), #got, __FILE__, __LINE__)
#define CHECK(condition) compare((condition) != 0, 1, #condition, __FILE__, __LINE__)

/* The call returns `failure`, and sets the last error to `code`. */
#define FAILS_AS(failure, code, call)                                         \
    do {                                                                      \
        SetLastError(0xDEAD);                                                 \
        compare((ULONG_PTR)(call), (ULONG_PTR)(failure), #call, __FILE__, __LINE__); \
        compare(GetLastError(), code, "the error of " #call, __FILE__, __LINE__);    \
    } while (0)
#define FAILS(code, call) FAILS_AS(0, code, call)

/* Windows is known to refuse the call, but its code is inferred. Only placemap is held to the code. */
#ifdef __MINGW32__
#define REFUSED(code, call) EQUAL(call, 0)
#else
#define REFUSED FAILS
#endif

HELPER MEMORY_BASIC_INFORMATION query(const void *address) {
    MEMORY_BASIC_INFORMATION info;
    memset(&info, 0xEE, sizeof info);
    EQUAL(VirtualQuery(address, &info, sizeof info), 48);
    return info;
}

/* The run of pages at `address` has this length, state and protection. */
#define REGION(address, size, state, protect)              \
    do {                                                   \
        MEMORY_BASIC_INFORMATION region = query(address);  \
        EQUAL(region.RegionSize, size);                    \
        EQUAL(region.State, state);                        \
        EQUAL(region.Protect, protect);                    \
    } while (0)

/* The allocation at `address` has this base, type and first protection. */
#define ALLOCATION(address, base, type, protect)           \
    do {                                                   \
        MEMORY_BASIC_INFORMATION region = query(address);  \
        EQUAL(region.AllocationBase, base);                \
        EQUAL(region.Type, type);                          \
        EQUAL(region.AllocationProtect, protect);          \
    } while (0)

HELPER void *given(void *result) {
    if (!result || result == INVALID_HANDLE_VALUE) {
        printf("a step that the case needs failed with error %u\n", (unsigned)GetLastError());
        exit(1);
    }
    return result;
}

HELPER char *reserve(SIZE_T size) {
    return (char *)given(VirtualAlloc(NULL, size, MEM_RESERVE, PAGE_NOACCESS));
}

HELPER char *commit(SIZE_T size) {
    return (char *)given(VirtualAlloc(NULL, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
}

HELPER char *placeholder(SIZE_T size) {
    return (char *)given(VirtualAlloc2(NULL, NULL, size, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER,
                                       PAGE_NOACCESS, NULL, 0));
}

/* An address with `size` free bytes. */
HELPER char *vacancy(SIZE_T size) {
    char *base = reserve(size);
    CHECK(VirtualFree(base, 0, MEM_RELEASE));
    return base;
}

HELPER BOOL protect(void *address, SIZE_T size, DWORD protection) {
    DWORD old;
    return VirtualProtect(address, size, protection, &old);
}

HELPER HANDLE try_section(HANDLE file, DWORD flags, ULONGLONG size) {
    return CreateFileMappingA(file, NULL, flags, (DWORD)(size >> 32), (DWORD)size, NULL);
}

HELPER HANDLE section_of(DWORD flags, ULONGLONG size) {
    return given(try_section(INVALID_HANDLE_VALUE, flags, size));
}

HELPER char *view_of(HANDLE section, DWORD access) {
    return (char *)given(MapViewOfFile(section, access, 0, 0, 0));
}

/*
 * A name that no other process uses, or has left a file under. It lasts until the next call.
 * Windows soon gives a process's number to another, so the time is a part of it.
 */
HELPER const char *unique(const char *prefix) {
    static char name[400];
    static unsigned count;
    sprintf(name, "%splacemap-%u-%u-%u", prefix, (unsigned)GetCurrentProcessId(), (unsigned)GetTickCount(), count++);
    return name;
}

HELPER HANDLE open_file(const char *path, DWORD access, DWORD disposition) {
    return CreateFileA(path, access, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE, NULL,
                       disposition, FILE_ATTRIBUTE_NORMAL, NULL);
}

/* A file in the current folder, whose byte n is n % 251. The handle has only `access`. */
HELPER HANDLE file_of(DWORD size, DWORD access) {
    const char *path = unique("");
    HANDLE writer = given(open_file(path, GENERIC_WRITE, CREATE_NEW)), file;
    BYTE *bytes = (BYTE *)malloc(size + 1);
    DWORD done;
    for (done = 0; done < size; done++) bytes[done] = (BYTE)(done % 251);
    CHECK(WriteFile(writer, bytes, size, &done, NULL) && CloseHandle(writer));
    free(bytes);
    file = given(open_file(path, access, OPEN_EXISTING));
    return file;
}

HELPER LONGLONG size_of(HANDLE file) {
    LARGE_INTEGER size;
    return GetFileSizeEx(file, &size) ? size.QuadPart : -1;
}

HELPER BOOL resize(HANDLE file, LONGLONG size) {
    LARGE_INTEGER to;
    to.QuadPart = size;
    return SetFilePointerEx(file, to, NULL, FILE_BEGIN) && SetEndOfFile(file);
}

int main(int count, char **arguments) {
    int ran = 0;
    for (int index = 0; index < case_count; index++) {
        if (count > 1 && !strcmp(arguments[1], "--list")) {
            printf("%s\n", cases[index].name);
            ran++;
        } else if (count == 1 || !strcmp(arguments[1], cases[index].name)) {
            cases[index].run();
            ran++;
        }
    }
    return failures != 0 || ran == 0;
}

#endif
