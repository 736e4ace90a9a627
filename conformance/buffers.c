/* A bad buffer never crashes a call, and never half completes it. */
#include "check.h"

#include <psapi.h>

/* One good page, and then one that is only reserved. */
static char *edge(void) { return (char *)given(VirtualAlloc(reserve(BLOCK), PAGE, MEM_COMMIT, PAGE_READWRITE)) + PAGE; }

CASE(a_transfer_that_reaches_a_bad_page_moves_nothing) {
    HANDLE file = file_of(100, GENERIC_READ | GENERIC_WRITE);
    char *bad = edge();
    DWORD done = 7;
    FAILS(ERROR_NOACCESS, ReadFile(file, bad - 10, 50, &done, NULL));
    CHECK(!done && !bad[-9] && SetFilePointer(file, 0, NULL, FILE_END) == 100);
    FAILS(1784, WriteFile(file, bad - 10, 50, &done, NULL));
    CHECK(!done && size_of(file) == 100);
}

CASE(a_copy_between_processes_reports_a_bad_side) {
    char *bad = edge(), good[20];
    SIZE_T done = 7;
    REFUSED(ERROR_PARTIAL_COPY, ReadProcessMemory(GetCurrentProcess(), bad - 10, good, 20, &done));
    EQUAL(done, 0);
    EQUAL(ReadProcessMemory(GetCurrentProcess(), good, bad - 10, 20, &done), 0);
    EQUAL(WriteProcessMemory(GetCurrentProcess(), bad, good, 20, &done), 0);
}

CASE(a_mapped_file_keeps_to_its_sharing_mode) {
    const char *path = unique("");
    HANDLE file = given(open_file(path, GENERIC_READ | GENERIC_WRITE, CREATE_NEW)), section = given(try_section(file, PAGE_READWRITE, 1));
    CHECK(CloseHandle(file));
    FAILS_AS(INVALID_HANDLE_VALUE, ERROR_SHARING_VIOLATION, CreateFileA(path, GENERIC_READ, FILE_SHARE_READ, NULL, OPEN_EXISTING, 0, NULL));
    CHECK(CloseHandle(section) && CloseHandle(CreateFileA(path, GENERIC_READ, FILE_SHARE_READ, NULL, OPEN_EXISTING, 0, NULL)));
}

CASE(an_inaccessible_page_is_not_in_the_working_set) {
    PSAPI_WORKING_SET_EX_INFORMATION entry;
    entry.VirtualAddress = memset(commit(1), 1, 1);
    CHECK(protect(entry.VirtualAddress, 1, PAGE_NOACCESS) && QueryWorkingSetEx(GetCurrentProcess(), &entry, sizeof entry));
    EQUAL(entry.VirtualAttributes.Flags & 1, 0);
}
