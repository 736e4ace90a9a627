/* With malloc at the end of its memory, a call works or gives error 8, and memory can be given back. */
#include <malloc.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <io.h>
#include <placemap.h>
#include <psapi.h>
#include <strsafe.h>

/* The call has succeeded, or has said why not. */
#define SURVIVES(call) CHECK((SetLastError(0), (call)) || GetLastError() == ERROR_NOT_ENOUGH_MEMORY)

/* The blocks that hold all the memory. Each starts with the address of the one before. */
static void *ballast;

static void use_up_memory(void) {
    struct rlimit limit;
    EQUAL(getrlimit(RLIMIT_DATA, &limit), 0);
    limit.rlim_cur = 32 << 20;
    EQUAL(setrlimit(RLIMIT_DATA, &limit), 0);
    /* Small blocks are kept by their size, so each size is asked for. */
    for (size_t size = 1 << 20; size >= sizeof(void *); size = size > 2048 ? size / 2 : size - 8) {
        for (void **block; (block = (void **)malloc(size)); ballast = block) *block = ballast;
    }
}

static void give_memory_back(void) {
    while (ballast) {
        void *next = *(void **)ballast;
        free(ballast);
        ballast = next;
    }
}

static DWORD WINAPI nothing(void *unused) {
    return unused != NULL;
}

CASE(no_object_is_half_made) {
    HANDLE self = GetCurrentProcess(), section = section_of(PAGE_READWRITE, PAGE), copy;
    const char *name = unique("");
    use_up_memory();
    FAILS(8, CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, NULL));
    FAILS(8, CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name));
    FAILS(8, OpenFileMappingW(FILE_MAP_READ, FALSE, L"name"));
    FAILS(8, DuplicateHandle(self, section, self, &copy, FILE_MAP_READ, FALSE, DUPLICATE_CLOSE_SOURCE));
    FAILS_AS(INVALID_HANDLE_VALUE, 8, open_file(name, GENERIC_WRITE, CREATE_NEW));
    FAILS(8, CreateEventA(NULL, FALSE, FALSE, NULL));
    FAILS(8, CreateMutexA(NULL, TRUE, name));
    FAILS(8, CreateThread(NULL, 0, nothing, NULL, 0, NULL));
    FAILS(8, HeapCreate(0, 0, 0));
    FAILS(8, PlacemapRingCreate(NULL, BLOCK, PLACEMAP_RING_PRODUCER));
    give_memory_back();
    FAILS(2, OpenFileMappingA(FILE_MAP_READ, FALSE, name));
    FAILS_AS(INVALID_HANDLE_VALUE, 2, open_file(name, GENERIC_READ, OPEN_EXISTING));
    CHECK(CloseHandle(section) && CloseHandle(section_of(PAGE_READWRITE, PAGE)));
}

CASE(everything_can_be_given_back) {
    HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, unique("")));
    HANDLE mutex = given(CreateMutexA(NULL, TRUE, unique(""))), file = file_of(9, GENERIC_READ);
    HANDLE heap = given(HeapCreate(0, 0, 0));
    void *view = given(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0)), *block = given(HeapAlloc(heap, 0, 1 << 20));
    CHECK(LockFile(file, 0, 0, 1, 0));
    use_up_memory();
    CHECK(UnlockFile(file, 0, 0, 1, 0));
    use_up_memory();
    CHECK(UnmapViewOfFile(view) && CloseHandle(section));
    use_up_memory();
    CHECK(ReleaseMutex(mutex) && CloseHandle(mutex));
    use_up_memory();
    CHECK(CloseHandle(file));
    use_up_memory();
    CHECK(HeapFree(heap, 0, block) && HeapDestroy(heap));
    give_memory_back();
}

CASE(a_private_heap_ends_with_an_error) {
    HANDLE heap = given(HeapCreate(0, 0, 0));
    given(HeapAlloc(heap, 0, 16));
    use_up_memory();
    while (HeapAlloc(heap, 0, 16)) continue;
    give_memory_back();
    CHECK(HeapAlloc(heap, 0, 16));
}

CASE(a_program_can_ask_what_has_happened) {
    HANDLE self = GetCurrentProcess(), events[2];
    PROCESS_MEMORY_COUNTERS counters;
    PERFORMANCE_INFORMATION performance;
    MEMORYSTATUSEX status = {.dwLength = sizeof status};
    FILETIME time;
    char text[300];
    WCHAR wide[300];
    for (int i = 0; i < 2; i++) events[i] = given(CreateEventA(NULL, TRUE, TRUE, NULL));
    use_up_memory();
    CHECK(GlobalMemoryStatusEx(&status));
    CHECK(PlacemapDescribeLastError(text, 6) > 6 && strlen(text) == 5);
    SURVIVES(FormatMessageA(FORMAT_MESSAGE_FROM_SYSTEM, NULL, 8, 0, text, sizeof text, NULL));
    SURVIVES(GetProcessMemoryInfo(self, &counters, sizeof counters));
    SURVIVES(GetPerformanceInfo(&performance, sizeof performance));
    SURVIVES(GetProcessTimes(self, &time, &time, &time, &time));
    SURVIVES(GetModuleFileNameA(NULL, text, sizeof text));
    SURVIVES(GetTempPathA(sizeof text, text));
    SURVIVES(MultiByteToWideChar(CP_UTF8, 0, "text", 4, wide, 300));
    EQUAL(WaitForMultipleObjects(2, events, TRUE, 0), WAIT_OBJECT_0);
    EQUAL(WaitForSingleObject(events[0], 0), WAIT_OBJECT_0);
    give_memory_back();
}

CASE(no_first_use_ends_the_process) {
    HANDLE mutex = given(CreateMutexA(NULL, FALSE, NULL)), section = section_of(PAGE_READWRITE, PAGE);
    int status = 1;
    CHECK(HeapCreate(0, 0, 0) && file_of(9, GENERIC_READ));
    use_up_memory();
    SURVIVES(WaitForSingleObject(mutex, 0) == WAIT_OBJECT_0);
    SURVIVES(SetThreadPriority(GetCurrentThread(), THREAD_PRIORITY_NORMAL));
    SURVIVES(SetHandleInformation(section, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT));
    SURVIVES(_wgetenv(L"PATH"));
    SURVIVES(PlacemapServe());
    CHECK(!PlacemapSectionFromDescriptor(0) && GetDriveTypeA(NULL) > DRIVE_NO_ROOT_DIR);
    pid_t child = fork();
    if (!child) _exit(0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    give_memory_back();
}

CASE(a_server_starts_without_memory) {
    CHECK(PlacemapServe());
    use_up_memory();
    Sleep(50);
    give_memory_back();
}

CASE(a_format_prints_or_fails_whatever_gap_is_left) {
    static const size_t sizes[] = {64, 320, 384, 1024, 2100, 5000, 9000};
    void *gaps[7];
    char text[64];
    for (int i = 0; i < 7; i++) gaps[i] = given(malloc(sizes[i])), given(malloc(sizes[i]));
    for (int i = 0; i < 7; i++) {
        use_up_memory();
        free(gaps[i]);
        CHECK(StringCchPrintfA(text, 64, "%d", 8) || !strcmp(text, "8"));
        CHECK(StringCchPrintfA(text, 64, "Out of memory: error %d", 8) || !strcmp(text, "Out of memory: error 8"));
    }
    give_memory_back();
    EQUAL(StringCchPrintfA(text, 64, "%d", 8), S_OK);
}

CASE(a_long_path_is_deleted_on_close) {
    char path[256];
    snprintf(path, sizeof path, "%.55s%0200d", unique(""), 0);
    memset(path + strlen(path), '0', sizeof path - strlen(path));
    path[255] = 0;
    HANDLE file = given(CreateFileA(path, GENERIC_WRITE, 0, NULL, CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    use_up_memory();
    CHECK(CloseHandle(file) && access(path, F_OK));
    give_memory_back();
}

CASE(a_program_can_write_its_last_words) {
    HANDLE self = GetCurrentProcess(), section = section_of(PAGE_READWRITE, PAGE);
    int ends[2];
    DWORD done;
    char byte;
    CHECK(pipe(ends) == 0 && dup2(ends[1], 2) == 2);
    use_up_memory();
    CHECK(WriteFile(GetStdHandle(STD_ERROR_HANDLE), "!", 1, &done, NULL) && read(ends[0], &byte, 1) == 1);
    CHECK(CloseHandle((HANDLE)_get_osfhandle(ends[1])));
    CHECK(DuplicateHandle(self, section, NULL, NULL, 0, FALSE, DUPLICATE_CLOSE_SOURCE));
    give_memory_back();
}

CASE(a_conversion_needs_room_for_one_copy_only) {
    enum { LENGTH = 1 << 20 };
    char *text = memset(commit(LENGTH), 'a', LENGTH), *gap = commit(2 * LENGTH);
    WCHAR *wide = (WCHAR *)commit(LENGTH * sizeof *wide);
    use_up_memory();
    CHECK(VirtualFree(gap, 0, MEM_RELEASE));
    EQUAL(MultiByteToWideChar(CP_UTF8, 0, text, LENGTH, wide, LENGTH), LENGTH);
    EQUAL(wide[LENGTH - 1], 'a');
    give_memory_back();
}

/* Each side goes on once the other has got as far. */
static void meet(int channel) {
    char byte;
    CHECK(write(channel, "!", 1) == 1 && read(channel, &byte, 1) == 1);
}

CASE(a_target_outlives_the_requests_of_another_process) {
    int ends[2], status = 1;
    EQUAL(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    pid_t child = fork();
    close(ends[!child]);
    if (!child) {
#ifdef M_ARENA_MAX
        /* The serving thread would otherwise have a heap of its own. */
        mallopt(M_ARENA_MAX, 1);
#endif
        CHECK(PlacemapServe());
        for (int step = 0; step < 2; step++) meet(ends[0]);
        use_up_memory();
        for (int step = 0; step < 2; step++) meet(ends[0]);
        _exit(failures);
    }
    meet(ends[1]);
    HANDLE target = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, child)), copy;
    void *pages = given(VirtualAllocEx(target, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE));
    for (int step = 0; step < 2; step++) meet(ends[1]);
    FAILS(1455, DuplicateHandle(GetCurrentProcess(), section_of(PAGE_READWRITE, PAGE), target, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS));
    CHECK(VirtualFreeEx(target, pages, 0, MEM_RELEASE));
    meet(ends[1]);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

CASE(a_child_is_forked_beside_the_thread_for_names) {
    int status;
    if (getenv("PLACEMAP_TEST_RUNNER")) return (void)printf("SKIPPED a forked child's thread: an emulator cannot start it\n");
    CHECK(!setenv("PLACEMAP_NAMES_THREAD", "1", 1) && CreateEventA(NULL, FALSE, FALSE, NULL) && CreateMutexA(NULL, TRUE, unique("")));
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, unique("")));
    use_up_memory();
    pid_t child = fork();
    if (!child) _exit(!SetEvent(event));
    CHECK(waitpid(child, &status, 0) == child && !status && !WaitForSingleObject(event, 0));
}
