/* Run-time lookup, facts about the machine, messages, and copies through a process handle. */
#include "check.h"

CASE(the_newer_calls_are_found_at_run_time) {
    const char *libraries[] = {"kernelbase.dll", "KernelBase", "API-MS-Win-Core-Memory-L1-1-6.DLL"};
    typedef PVOID(WINAPI * Allocate)(HANDLE, PVOID, SIZE_T, ULONG, ULONG, MEM_EXTENDED_PARAMETER *, ULONG);
    for (int i = 0; i < 3; i++) {
        HMODULE library = (HMODULE)given(LoadLibraryA(libraries[i]));
        Allocate allocate = (Allocate)(void (*)(void))GetProcAddress(library, "VirtualAlloc2");
        EQUAL(query(allocate(NULL, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE, NULL, 0)).State, MEM_COMMIT);
        CHECK(FreeLibrary(library));
    }
    CHECK(GetProcAddress(LoadLibraryW(L"psapi.dll"), "QueryWorkingSetEx"));
    }

CASE(the_memory_api_set_is_implemented) {
    CHECK(IsApiSetImplemented("api-ms-win-core-memory-l1-1-6"));
    CHECK(!IsApiSetImplemented("api-ms-win-core-nothing-l1-1-0"));
}

CASE(a_wide_call_that_is_looked_up_takes_this_programs_text) {
    typedef HANDLE(WINAPI * Open)(DWORD, BOOL, LPCWSTR);
    Open open_wide = (Open)(void (*)(void))GetProcAddress(GetModuleHandleW(L"KERNEL32.dll"), "OpenFileMappingW");
    const char *name = unique("");
    WCHAR wide[100];
    CHECK(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, PAGE, name));
    CHECK(MultiByteToWideChar(CP_UTF8, 0, name, -1, wide, 100) && open_wide(FILE_MAP_READ, FALSE, wide));
}

CASE(other_libraries_and_names_are_missing) {
    FAILS(126, LoadLibraryA("no-such-library.dll"));
    FAILS(126, GetModuleHandleA("no-such-library.dll"));
    FAILS(127, GetProcAddress(GetModuleHandleA("kernel32"), "virtualalloc"));
    FAILS(127, GetProcAddress(GetModuleHandleA(NULL), "VirtualAlloc"));
}

CASE(the_machine_is_described) {
    SYSTEM_INFO info;
    MEMORYSTATUSEX before, after;
    GetSystemInfo(&info);
    CHECK(info.dwPageSize == PAGE && info.dwAllocationGranularity == BLOCK && info.dwNumberOfProcessors > 0);
    EQUAL(info.lpMinimumApplicationAddress, BLOCK);
    before.dwLength = 0;
    FAILS(87, GlobalMemoryStatusEx(&before));
    before.dwLength = after.dwLength = sizeof before;
    CHECK(GlobalMemoryStatusEx(&before) && GlobalMemoryStatusEx(&after));
    CHECK(before.ullAvailPhys > 0 && before.ullAvailPhys <= before.ullTotalPhys && before.dwMemoryLoad <= 100);
    CHECK(after.ullAvailVirtual < after.ullTotalVirtual && after.ullTotalPageFile >= after.ullTotalPhys);
}

CASE(ticks_count_milliseconds) {
    ULONGLONG start = GetTickCount64();
    Sleep(40);
    CHECK(GetTickCount64() - start >= 20 && GetTickCount() - (DWORD)start >= 20);
}

CASE(error_codes_have_text) {
    const DWORD flags = FORMAT_MESSAGE_FROM_SYSTEM | FORMAT_MESSAGE_IGNORE_INSERTS;
    const DWORD codes[] = {0, 2, 5, 6, 8, 32, 87, 112, 126, 183, 487, 998, 1132, 1224};
    char text[300];
    WCHAR *wide = NULL;
    for (unsigned i = 0; i < ARRAYSIZE(codes); i++) {
        DWORD length = FormatMessageA(flags, NULL, codes[i], 0, text, sizeof text, NULL);
        CHECK(length > 5 && length == strlen(text) && text[length - 1] == '\n');
    }
    EQUAL(FormatMessageW(flags | FORMAT_MESSAGE_ALLOCATE_BUFFER, NULL, 1224, 0, (LPWSTR)&wide, 0, NULL), strlen(text));
    CHECK(wide[0] == text[0] && !LocalFree(wide));
    FAILS(122, FormatMessageA(flags, NULL, 87, 0, text, 3, NULL));
    FAILS(317, FormatMessageA(flags, NULL, 0x2345678, 0, text, sizeof text, NULL));
}

CASE(a_privilege_that_is_not_held_is_reported) {
    TOKEN_PRIVILEGES wanted = {1, {{{2, 0}, SE_PRIVILEGE_ENABLED}}};
    HANDLE token;
    CHECK(OpenProcessToken(GetCurrentProcess(), TOKEN_ADJUST_PRIVILEGES, &token));
    CHECK(AdjustTokenPrivileges(token, FALSE, &wanted, 0, NULL, NULL) && GetLastError() == 1300);
    FAILS(1313, LookupPrivilegeValueA(NULL, "SeNothingPrivilege", &wanted.Privileges[0].Luid));
}

CASE(the_process_heap_gives_zeros) {
    char *block = (char *)given(HeapAlloc(GetProcessHeap(), HEAP_ZERO_MEMORY, 100));
    CHECK(block[99] == 0 && HeapFree(GetProcessHeap(), 0, block));
}

CASE(copies_through_a_process_handle_report_faults) {
    char *base = commit(2 * PAGE), text[4] = "";
    SIZE_T done;
    CHECK(WriteProcessMemory(GetCurrentProcess(), base, "abc", 4, &done) && done == 4);
    CHECK(ReadProcessMemory(GetCurrentProcess(), base, text, 4, NULL) && !strcmp(text, "abc"));
    CHECK(VirtualFree(base + PAGE, PAGE, MEM_DECOMMIT));
    FAILS(299, ReadProcessMemory(GetCurrentProcess(), base + PAGE - 2, text, 4, &done));
}
