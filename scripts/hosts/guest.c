/* The library that each host loads. Its calls give 0 if all went right. */
#define PLACEMAP_SEH
#include <placemap.h>

#include "guest.h"

#define NEED(condition) do { if (!(condition)) return __LINE__; } while (0)

static LONG WINAPI take_guards(EXCEPTION_POINTERS *exception) {
    return exception->ExceptionRecord->ExceptionCode == EXCEPTION_GUARD_PAGE ? EXCEPTION_CONTINUE_EXECUTION : EXCEPTION_CONTINUE_SEARCH;
}

/* No fault that a host handles may come here. */
static LONG WINAPI end_process(EXCEPTION_POINTERS *exception) {
    return exception ? EXCEPTION_EXECUTE_HANDLER : EXCEPTION_CONTINUE_SEARCH;
}

int guest_start(void) {
    SetUnhandledExceptionFilter(end_process);
    return !AddVectoredExceptionHandler(0, take_guards);
}

int guest_prepare(void) { return !PlacemapPrepareThread(); }

int guest_work(void) {
    HANDLE section = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE | SEC_RESERVE, 0, 1 << 17, NULL);
    char *first = MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0), *second = MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0);
    char *guarded = VirtualAlloc(NULL, 1, MEM_COMMIT, PAGE_READWRITE | PAGE_GUARD), byte;
    int step = 0;
    NEED(first && second && guarded && VirtualAlloc(first, 1, MEM_COMMIT, PAGE_READWRITE));
    second[0] = guarded[0] = 7;
    NEED(first[0] == 7 && !ReadProcessMemory(GetCurrentProcess(), first + (1 << 16), &byte, 1, NULL));
    __try {
        step = 1;
        first[1 << 16] = 1;
        step = 2;
    } __except (GetExceptionCode() == EXCEPTION_ACCESS_VIOLATION) {
        step += 10;
    }
    NEED(step == 11 && UnmapViewOfFile(first) && UnmapViewOfFile(second) && CloseHandle(section) && VirtualFree(guarded, 0, MEM_RELEASE));
    return 0;
}

int guest_call_inside_try(void (*callback)(void *), void *argument) {
    __try {
        callback(argument);
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        return __LINE__;
    }
    return 0;
}
