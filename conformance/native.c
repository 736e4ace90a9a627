/* The calls of ntdll, by link and by look-up. */
#define PLACEMAP_COMPANIONS
#include "check.h"

LONG WINAPI NtCreateSection(HANDLE *, ACCESS_MASK, void *, LARGE_INTEGER *, ULONG, ULONG, HANDLE);
LONG WINAPI NtQuerySection(HANDLE, int, void *, SIZE_T, SIZE_T *);
LONG WINAPI NtMapViewOfSection(HANDLE, HANDLE, void **, ULONG_PTR, SIZE_T, LARGE_INTEGER *, SIZE_T *, int, ULONG, ULONG);
LONG WINAPI NtUnmapViewOfSection(HANDLE, void *);
LONG WINAPI NtAllocateVirtualMemory(HANDLE, void **, ULONG_PTR, SIZE_T *, ULONG, ULONG);
LONG WINAPI NtProtectVirtualMemory(HANDLE, void **, SIZE_T *, ULONG, ULONG *);
LONG WINAPI NtFreeVirtualMemory(HANDLE, void **, SIZE_T *, ULONG);
LONG WINAPI NtClose(HANDLE);
ULONG WINAPI RtlNtStatusToDosError(LONG);

CASE(a_section_is_made_asked_mapped_and_closed) {
    HANDLE section, self = GetCurrentProcess();
    LARGE_INTEGER size, facts[3];
    void *base = NULL;
    SIZE_T length = 0;
    size.QuadPart = 1;
    EQUAL(NtCreateSection(&section, SECTION_ALL_ACCESS, NULL, &size, PAGE_READWRITE, SEC_COMMIT, NULL), 0);
    CHECK(!NtQuerySection(section, 0, facts, sizeof facts, NULL) && facts[1].LowPart == SEC_COMMIT && facts[2].LowPart == PAGE);
    CHECK(!NtMapViewOfSection(section, self, &base, 0, 0, NULL, &length, 2, 0, PAGE_READWRITE) && length == PAGE);
    *(char *)base = 5;
    CHECK(view_of(section, FILE_MAP_READ)[0] == 5 && !NtUnmapViewOfSection(self, base) && !NtClose(section));
    EQUAL((ULONG)NtUnmapViewOfSection(self, base), 0xC0000019);
    EQUAL(RtlNtStatusToDosError(NtClose(section)), ERROR_INVALID_HANDLE);
}

CASE(memory_calls_report_the_pages_that_they_took) {
    HANDLE self = GetCurrentProcess();
    void *base = NULL, *inner;
    SIZE_T size = PAGE + 1;
    ULONG old;
    CHECK(!NtAllocateVirtualMemory(self, &base, 0, &size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE) && size == 2 * PAGE);
    inner = (char *)base + PAGE + 5, size = 1;
    CHECK(!NtProtectVirtualMemory(self, &inner, &size, PAGE_READONLY, &old) && inner == (char *)base + PAGE && size == PAGE);
    REGION(inner, PAGE, MEM_COMMIT, PAGE_READONLY);
    size = 0;
    CHECK(!NtFreeVirtualMemory(self, &base, &size, MEM_RELEASE) && size == 2 * PAGE && query(base).State == MEM_FREE);
}

CASE(the_version_is_looked_up) {
    LONG(WINAPI * get)(OSVERSIONINFOW *) = (LONG(WINAPI *)(OSVERSIONINFOW *))(void (*)(void))GetProcAddress(GetModuleHandleA("ntdll.dll"), "RtlGetVersion");
    OSVERSIONINFOW version;
    version.dwOSVersionInfoSize = sizeof version;
    CHECK(get && !get(&version) && version.dwMajorVersion == 10 && version.dwPlatformId == VER_PLATFORM_WIN32_NT);
}
