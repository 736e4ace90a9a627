/* Facts about the process and the machine, and of files. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#include <bcrypt.h>
#include <psapi.h>

static char zeroed[1 << 20];

CASE(a_module_is_one_image) {
    ALLOCATION(zeroed + sizeof zeroed - 1, GetModuleHandleA(NULL), MEM_IMAGE, PAGE_EXECUTE_WRITECOPY);
    ALLOCATION((void *)(ULONG_PTR)query, GetModuleHandleA(NULL), MEM_IMAGE, PAGE_EXECUTE_WRITECOPY);
}

CASE(counters_follow_what_is_touched) {
    PROCESS_MEMORY_COUNTERS before, after;
    PERFORMANCE_INFORMATION machine;
    BOOL is_low = TRUE;
    CHECK(GetProcessMemoryInfo(GetCurrentProcess(), &before, sizeof before));
    memset(commit(32 << 20), 1, 32 << 20);
    CHECK(GetProcessMemoryInfo(GetCurrentProcess(), &after, sizeof after) && after.WorkingSetSize > before.WorkingSetSize + (24 << 20));
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetProcessMemoryInfo(GetCurrentProcess(), &after, 8));
    CHECK(GetPerformanceInfo(&machine, sizeof machine) && machine.PageSize == PAGE && machine.PhysicalAvailable < machine.PhysicalTotal);
    CHECK(QueryMemoryResourceNotification(CreateMemoryResourceNotification(LowMemoryResourceNotification), &is_low) && !is_low);
}

CASE(bad_pointers_and_mapped_names_are_told) {
    char *base = commit(2 * PAGE), path[1000], *view = view_of(try_section(file_of(10, GENERIC_READ), PAGE_READONLY, 0), FILE_MAP_READ);
    CHECK(protect(base + PAGE, 1, PAGE_NOACCESS) && !IsBadWritePtr(base, PAGE) && IsBadReadPtr(base, PAGE + 1));
    CHECK(!IsBadReadPtr(view, 1) && IsBadWritePtr(view, 1) && !IsBadReadPtr(NULL, 0) && IsBadStringPtrA(base + PAGE, 9));
    CHECK(GetMappedFileNameA(GetCurrentProcess(), view, path, sizeof path) && strstr(path, "placemap-"));
    EQUAL(GetMappedFileNameA(GetCurrentProcess(), base, path, sizeof path), 0);
#ifndef __MINGW32__
    WIN32_MEMORY_REGION_INFORMATION whole;
    CHECK(QueryVirtualMemoryInformation(GetCurrentProcess(), base + PAGE, MemoryRegionInfo, &whole, sizeof whole, NULL));
    CHECK(whole.AllocationBase == base && whole.Private && whole.RegionSize == 2 * PAGE && whole.CommitSize == 2 * PAGE);
#endif
}

CASE(a_mapped_file_has_its_very_name) {
#ifdef __MINGW32__
    const char *names[] = {"a b", "a (deleted)"};
#else
    const char *names[] = {"a b", "a (deleted)", "a\nb", "ab\r"};
#endif
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        char path[1000];
        HANDLE file = CreateFileA(names[i], GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, FILE_FLAG_DELETE_ON_CLOSE, NULL);
        char *view = view_of(try_section(file, PAGE_READWRITE, 10), FILE_MAP_READ);
        DWORD length = GetMappedFileNameA(GetCurrentProcess(), view, path, sizeof path);
        CHECK(length > strlen(names[i]) && !strcmp(path + length - strlen(names[i]), names[i]));
        CHECK(UnmapViewOfFile(view) && CloseHandle(file));
    }
}

CASE(a_thread_runs_where_it_is_bound) {
    DWORD_PTR own, machine;
    PROCESSOR_NUMBER processor;
    CHECK(GetProcessAffinityMask(GetCurrentProcess(), &own, &machine) && SetThreadAffinityMask(GetCurrentThread(), own & -own) == own);
    GetCurrentProcessorNumberEx(&processor);
    CHECK((DWORD_PTR)1 << processor.Number == (own & -own) && GetActiveProcessorCount(ALL_PROCESSOR_GROUPS) > processor.Number);
#ifndef __MINGW32__
    GROUP_AFFINITY near;
    USHORT node;
    CHECK(GetNumaProcessorNodeEx(&processor, &node) && GetNumaNodeProcessorMaskEx(node, &near) && near.Mask >> processor.Number & 1);
#endif
}

CASE(clocks_advance) {
    LARGE_INTEGER start, end, rate;
    FILETIME created, ended, kernel, user = {0, 0};
    CHECK(QueryPerformanceFrequency(&rate) && QueryPerformanceCounter(&start));
    Sleep(20);
    CHECK(QueryPerformanceCounter(&end) && end.QuadPart - start.QuadPart >= rate.QuadPart / 100);
    while (GetProcessTimes(GetCurrentProcess(), &created, &ended, &kernel, &user) && !user.dwLowDateTime) memset(zeroed, 1, sizeof zeroed);
    CHECK(user.dwLowDateTime && created.dwHighDateTime);
}

static ULONGLONG milliseconds_of(FILETIME time) { return ((ULONGLONG)time.dwHighDateTime << 32 | time.dwLowDateTime) / 10000; }

CASE(a_date_converts_to_the_clocks_steps) {
    SYSTEMTIME now, leap = {2024, 2, 0, 29, 23, 59, 59, 999}, missing = {2024, 2, 0, 30, 0, 0, 0, 0};
    FILETIME before, between, after;
    GetSystemTimeAsFileTime(&before), GetSystemTime(&now), GetSystemTimePreciseAsFileTime(&after);
    CHECK(SystemTimeToFileTime(&now, &between));
    CHECK(milliseconds_of(before) <= milliseconds_of(between) && milliseconds_of(between) <= milliseconds_of(after));
    CHECK(SystemTimeToFileTime(&leap, &between));
    EQUAL(milliseconds_of(between), (11644473600ULL + 1709251200) * 1000 - 1);
    FAILS(ERROR_INVALID_PARAMETER, SystemTimeToFileTime(&missing, &between));
}

CASE(the_environment_and_random_bytes) {
char value[8], path[1000], *last;
    UCHAR bytes[2][16];
    CHECK(SetEnvironmentVariableA("PLACEMAP_FACT", "seven"));
    CHECK(GetEnvironmentVariableA("placemap_fact", value, 5) == 6 && GetEnvironmentVariableA("PLACEMAP_FACT", value, 6) == 5);
    CHECK(!strcmp(value, "seven") && SetEnvironmentVariableA("PLACEMAP_FACT", NULL));
    FAILS(ERROR_ENVVAR_NOT_FOUND, GetEnvironmentVariableA("PLACEMAP_FACT", value, 8));
    CHECK(GetFullPathNameA("x\\..\\last", sizeof path, path, &last) == strlen(path) && !strcmp(last, "last") && !strstr(path, ".."));
    memset(bytes, 0, sizeof bytes);
    CHECK(!BCryptGenRandom(NULL, bytes[0], 32, BCRYPT_USE_SYSTEM_PREFERRED_RNG) && memcmp(bytes[0], bytes[1], 16));
}

CASE(a_path_has_the_attributes_size_and_times_of_its_file) {
    WIN32_FILE_ATTRIBUTE_DATA by_path;
    BY_HANDLE_FILE_INFORMATION by_handle;
    const char *path = unique("");
    HANDLE file = given(open_file(path, GENERIC_READ | GENERIC_WRITE, CREATE_NEW));
    CHECK(resize(file, 777) && GetFileInformationByHandle(file, &by_handle) && CloseHandle(file));
    CHECK(GetFileAttributesExA(path, GetFileExInfoStandard, &by_path));
    EQUAL(by_path.dwFileAttributes, FILE_ATTRIBUTE_ARCHIVE);
    CHECK(by_path.nFileSizeLow == 777 && by_path.nFileSizeHigh == 0);
    EQUAL(by_path.ftLastWriteTime.dwHighDateTime, by_handle.ftLastWriteTime.dwHighDateTime);
    FAILS(ERROR_INVALID_PARAMETER, GetFileAttributesExA(path, GetFileExMaxInfoLevel, &by_path));
    CHECK(DeleteFileA(path));
    FAILS_AS(INVALID_FILE_ATTRIBUTES, ERROR_FILE_NOT_FOUND, GetFileAttributesA(path));
    FAILS_AS(INVALID_FILE_ATTRIBUTES, ERROR_PATH_NOT_FOUND, GetFileAttributesW(L"missing\\file"));
    FAILS_AS(INVALID_FILE_ATTRIBUTES, ERROR_PATH_NOT_FOUND, GetFileAttributesA(""));

    CHECK(CloseHandle(given(CreateFileA(path, GENERIC_WRITE, 0, NULL, CREATE_NEW, FILE_ATTRIBUTE_READONLY, NULL))));
    EQUAL(GetFileAttributesA(path), FILE_ATTRIBUTE_ARCHIVE | FILE_ATTRIBUTE_READONLY);
    CHECK(GetFileAttributesExW(L".", GetFileExInfoStandard, &by_path));
    CHECK(by_path.dwFileAttributes == FILE_ATTRIBUTE_DIRECTORY && by_path.nFileSizeLow == 0);
}

CASE(only_a_folder_that_exists_has_a_drive) {
    WCHAR wide[2];
    CHECK(GetDriveTypeA(NULL) > DRIVE_NO_ROOT_DIR);
    EQUAL(GetDriveTypeW(L"Q:\\"), DRIVE_NO_ROOT_DIR);
    EQUAL(GetDriveTypeA(""), DRIVE_NO_ROOT_DIR);
    CHECK(AreFileApisANSI() && MultiByteToWideChar(CP_OEMCP, 0, "a", -1, wide, 2) == 2 && wide[0] == 'a');
}

CASE(only_a_whole_lock_can_be_unlocked) {
    HANDLE file = given(open_file(unique(""), GENERIC_READ | GENERIC_WRITE, CREATE_NEW));
    CHECK(LockFile(file, 0, 0, 10, 0));
    FAILS(ERROR_NOT_LOCKED, UnlockFile(file, 0, 0, 5, 0));
    CHECK(UnlockFile(file, 0, 0, 10, 0));
}

CASE(ranges_of_a_file_are_locked_against_other_handles) {
    const char *path = unique("");
    HANDLE first = given(open_file(path, GENERIC_READ | GENERIC_WRITE, CREATE_NEW)), second = given(open_file(path, GENERIC_READ | GENERIC_WRITE, OPEN_EXISTING));
    BY_HANDLE_FILE_INFORMATION one, two;
    OVERLAPPED at;
    memset(&at, 0, sizeof at);
    CHECK(LockFileEx(first, 0, 0, 10, 0, &at) && LockFileEx(second, 0, 0, 10, 0, &at) && UnlockFileEx(second, 0, 10, 0, &at));
    FAILS(ERROR_LOCK_VIOLATION, LockFileEx(second, LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &at));
    CHECK(resize(first, 77) && GetFileInformationByHandle(first, &one) && GetFileInformationByHandle(second, &two));
    CHECK(one.nFileSizeLow == 77 && one.nFileIndexLow == two.nFileIndexLow && one.nNumberOfLinks == 1 && GetFileType(first) == FILE_TYPE_DISK);
    CHECK(CloseHandle(first) && LockFile(second, 0, 0, 1, 0) && GetFileType(GetStdHandle(STD_OUTPUT_HANDLE)));
}

CASE(a_mask_of_all_ones_gives_a_thread_every_processor_of_its_process) {
    DWORD_PTR own, machine;
    CHECK(GetProcessAffinityMask(GetCurrentProcess(), &own, &machine) && SetThreadAffinityMask(GetCurrentThread(), own & -own));
    EQUAL(SetThreadAffinityMask(GetCurrentThread(), ~(DWORD_PTR)0), own & -own);
    EQUAL(SetThreadAffinityMask(GetCurrentThread(), own), own);
    FAILS(ERROR_INVALID_PARAMETER, SetThreadAffinityMask(GetCurrentThread(), 0));
}

CASE(a_variable_that_is_found_leaves_the_last_error) {
    char value[3];
    CHECK(SetEnvironmentVariableA("PLACEMAP_FACT", "on"));
    FAILS_AS(3, 0xDEAD, GetEnvironmentVariableA("PLACEMAP_FACT", NULL, 0));
    FAILS_AS(2, 0xDEAD, GetEnvironmentVariableA("PLACEMAP_FACT", value, 3));
}

CASE(the_two_lowest_bits_of_a_handle_are_the_programs) {
    char *event = given(CreateEventA(NULL, TRUE, TRUE, NULL)), *output = GetStdHandle(STD_OUTPUT_HANDLE);
    DWORD flags;
    CHECK(WaitForSingleObject(event + 1, 0) == WAIT_OBJECT_0 && ResetEvent(event + 2) && GetHandleInformation(event + 3, &flags));
    CHECK(GetFileType(output + 1) == GetFileType(output) && CloseHandle(event + 3));
    FAILS(ERROR_INVALID_HANDLE, CloseHandle(event));
    FAILS(ERROR_INVALID_HANDLE, CloseHandle((HANDLE)1));
}
