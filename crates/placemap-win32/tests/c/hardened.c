/* A service as systemd hardens it, or one that has dropped root. */
#define PLACEMAP_COMPANIONS
#include <fcntl.h>
#include <io.h>
#include <placemap.h>
#include <psapi.h>
#include <pthread.h>
#include <sys/mount.h>
#include <sys/prctl.h>

#include "probe.h"

#include "children.h"

static BOOL show_only_processes(void) {
    BOOL is_done = !unshare(CLONE_NEWNS) && !mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) && !mount("proc", "/proc", "proc", 0, "subset=pid");
    if (!is_done) printf("SKIPPED a subset of /proc: it cannot be mounted here\n");
    return is_done;
}

/* As if another user had taken ever so many. */
static BOOL list_locks_without_end(void) {
    BOOL is_done = !unshare(CLONE_NEWNS) && !mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) && !mount("/dev/urandom", "/proc/locks", NULL, MS_BIND, NULL);
    if (!is_done) printf("SKIPPED an endless /proc/locks: it cannot be mounted here\n");
    return alarm(100), is_done;
}

static void keep_a_section_open_only_for_the_programs_own_lock(void) {
    for (int has_own = 0; has_own < 2; has_own++) {
        const char *name = unique("");
        int fd = open(name, O_RDWR | O_CREAT, 0600), other = open(name, O_RDWR);
        struct flock lock = {.l_type = F_RDLCK}, seen = {.l_type = F_WRLCK};
        /* The kernel names only the older lock. */
        CHECK(!ftruncate(fd, 1) && !fcntl(other, F_OFD_SETLK, &lock) && (!has_own || !fcntl(fd, F_SETLK, &lock)));
        int before = count_descriptors();
        CHECK(CloseHandle(try_section((HANDLE)_get_osfhandle(fd), PAGE_READONLY, 0)) && !fcntl(other, F_OFD_GETLK, &seen));
        CHECK(count_descriptors() == before + has_own && seen.l_type == (has_own ? F_RDLCK : F_UNLCK));
    }
}

CASE(a_section_stays_open_only_for_the_programs_own_lock_where_proc_lists_no_locks) {
    if (show_only_processes()) keep_a_section_open_only_for_the_programs_own_lock();
}

static void find_a_name_whose_folder_has_gone(void) {
    const char *name = unique("");
    CHECK(!setenv("PLACEMAP_NAMES_DIR", "names", 1));
    *view_of(given(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name)), FILE_MAP_WRITE) = 7;
    /* As at a logout. */
    CHECK(!system("rm -r names"));
    EQUAL(*view_of(given(OpenFileMappingA(FILE_MAP_READ, FALSE, name)), FILE_MAP_READ), 7);
}

CASE(an_endless_list_of_locks_holds_up_no_close) {
    if (list_locks_without_end()) keep_a_section_open_only_for_the_programs_own_lock();
}

CASE(an_endless_list_of_locks_hides_no_name) {
    if (list_locks_without_end()) find_a_name_whose_folder_has_gone();
}

CASE(names_work_where_proc_shows_only_processes) {
    if (!show_only_processes()) return;
    find_a_name_whose_folder_has_gone();
    PERFORMANCE_INFORMATION facts;
    CHECK(GetPerformanceInfo(&facts, sizeof facts) && facts.PhysicalAvailable && facts.PhysicalAvailable <= facts.PhysicalTotal && facts.ProcessCount);
}

CASE(two_views_of_a_reserved_section_serve_a_jit_that_may_not_make_pages_executable) {
    enum { SET_MDWE = 65 };
    if (prctl(SET_MDWE, 1, 0, 0, 0)) {
        printf("SKIPPED memory that may not become executable: it needs Linux 6.3\n");
        return;
    }
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE | SEC_RESERVE, 4 * BLOCK);
    char *data = view_of(section, FILE_MAP_WRITE), *code = view_of(section, FILE_MAP_READ | FILE_MAP_EXECUTE);
    CHECK(VirtualAlloc(data, 1, MEM_COMMIT, PAGE_READWRITE) && VirtualAlloc(code, 2 * PAGE, MEM_COMMIT, PAGE_EXECUTE_READ));
    if (!fork()) _exit(!VirtualAlloc(data + BLOCK, 1, MEM_COMMIT, PAGE_READWRITE));
    await_children();
    SIZE_T offsets[] = {0, PAGE, BLOCK};
    for (int at = 0; at < 3; at++) {
        put_return(data + offsets[at]);
        CHECK(FlushInstructionCache(GetCurrentProcess(), code + offsets[at], 4) && !try_call(code + offsets[at]));
    }
    CHECK(try_read(code + 2 * PAGE) == VIOLATION && try_write(code) == VIOLATION);
    REGION(code, 2 * PAGE, MEM_COMMIT, PAGE_EXECUTE_READ);
    CHECK(VirtualAlloc(code + 2 * BLOCK, 1, MEM_COMMIT, PAGE_EXECUTE_READ | PAGE_GUARD) && !IsBadReadPtr(code, 1));
    CHECK(IsBadReadPtr(code + 2 * BLOCK, 1) && !IsBadReadPtr(code + 2 * BLOCK, 1));
    /* The rule itself still holds. */
    FAILS(ERROR_ACCESS_DENIED, MapViewOfFile(section, FILE_MAP_WRITE | FILE_MAP_EXECUTE, 0, 0, 0));
    FAILS(ERROR_ACCESS_DENIED, protect(commit(1), 1, PAGE_EXECUTE_READ));
}

static PSAPI_WORKING_SET_EX_BLOCK state_of(void *page) {
    PSAPI_WORKING_SET_EX_INFORMATION entry = {.VirtualAddress = page};
    CHECK(QueryWorkingSetEx(GetCurrentProcess(), &entry, sizeof entry));
    return entry.VirtualAttributes;
}

CASE(a_process_that_is_not_dumpable_knows_which_pages_it_has_copied) {
    enum { PAGES = 24 };
    BOOL is_written[PAGES + 1] = {0};
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    HANDLE section = section_of(PAGE_READWRITE, PAGES * PAGE);
    char *copy = view_of(section, FILE_MAP_COPY), *shared = view_of(section, FILE_MAP_WRITE), *fresh = commit(2 * PAGE);
    srand(26);
    for (int round = 0; round < 14 / stride(); round++) {
        int page = rand() % PAGES, first = rand() % PAGES, end = first;
        copy[page * PAGE] = is_written[page] = 1;
        while (end < PAGES && is_written[end] == is_written[first]) end++;
        REGION(copy + first * PAGE, (end - first) * PAGE, MEM_COMMIT, is_written[first] ? PAGE_READWRITE : PAGE_WRITECOPY);
        CHECK(state_of(copy + page * PAGE).Valid && !state_of(copy + page * PAGE).Shared);
    }
    CHECK(protect(shared, 3 * PAGE, PAGE_WRITECOPY) && (shared[PAGE] = 2) && protect(shared, 3 * PAGE, PAGE_READWRITE));
    shared[0] = fresh[0] = 3;
    CHECK(shared[PAGE] == 2 && view_of(section, FILE_MAP_READ)[0] == 3 && !view_of(section, FILE_MAP_READ)[PAGE]);
    CHECK(state_of(shared).Shared && state_of(fresh).Valid && !state_of(fresh + PAGE).Valid);
    CHECK(!*(volatile char *)(fresh + PAGE) && state_of(fresh + PAGE).Valid);
}

static char *foreign_copy(int pages) {
    int fd = open(unique(""), O_RDWR | O_CREAT, 0600);
    CHECK(!ftruncate(fd, pages * PAGE));
    return mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, fd, 0);
}

CASE(such_a_process_gets_the_truth_or_an_error_about_who_shares_a_foreign_page) {
    volatile char *copy = foreign_copy(4);
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    copy[PAGE] = 1 + copy[0] + copy[2 * PAGE] + copy[3 * PAGE];
    for (int page = 0; page < 4; page++) {
        PSAPI_WORKING_SET_EX_INFORMATION entry = {.VirtualAddress = (char *)copy + page * PAGE};
        if (QueryWorkingSetEx(GetCurrentProcess(), &entry, sizeof entry)) CHECK(entry.VirtualAttributes.Valid && entry.VirtualAttributes.Shared == (page != 1));
        else EQUAL(GetLastError(), ERROR_ACCESS_DENIED);
    }
}

CASE(a_written_page_of_a_foreign_private_mapping_is_no_longer_copy_on_write) {
    char *copy = foreign_copy(4);
    if (open("/proc/self/pagemap", O_RDONLY) < 0) return (void)printf("SKIPPED single pages: there is no page map\n");
    copy[PAGE] = 1 + *(volatile char *)copy;
    REGION(copy, PAGE, MEM_COMMIT, PAGE_WRITECOPY);
    REGION(copy + PAGE, PAGE, MEM_COMMIT, PAGE_READWRITE);
    REGION(copy + 2 * PAGE, 2 * PAGE, MEM_COMMIT, PAGE_WRITECOPY);
    CHECK(state_of(copy).Win32Protection == PAGE_WRITECOPY && state_of(copy + PAGE).Win32Protection == PAGE_READWRITE);
    CHECK(query(copy + 3 * PAGE).AllocationBase == copy && query(copy + PAGE).AllocationProtect == PAGE_WRITECOPY);
    FAILS(ERROR_INVALID_ADDRESS, VirtualAlloc(copy + PAGE, PAGE, MEM_RESET, PAGE_READWRITE));
    CHECK(DiscardVirtualMemory(copy + PAGE, PAGE) && OfferVirtualMemory(copy + PAGE, PAGE, VmOfferPriorityLow) && copy[PAGE] == 1);
}

CASE(an_offer_that_is_refused_leaves_the_pages_locked) {
    char *pages[] = {foreign_copy(1), view_of(try_section(file_of(PAGE, GENERIC_READ | GENERIC_WRITE), PAGE_READWRITE, 0), FILE_MAP_WRITE)};
    for (int index = 0; index < 2; index++) {
        *pages[index] = 1;
        CHECK(VirtualLock(pages[index], PAGE) && OfferVirtualMemory(pages[index], PAGE, VmOfferPriorityLow));
        /* The kernel refuses this for locked pages. */
        EQUAL(msync(pages[index], PAGE, MS_INVALIDATE), -1);
    }
}

CASE(the_old_protection_of_a_foreign_copy_restores_the_memory_behind_it_too) {
    char *copy = foreign_copy(2);
    DWORD old;
    CHECK(mmap(copy + PAGE, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == copy + PAGE);
    CHECK(VirtualProtect(copy, 2 * PAGE, PAGE_READONLY, &old) && VirtualProtect(copy, 2 * PAGE, old, &old));
    copy[0] = copy[PAGE] = 1;
}

CASE(such_a_process_gets_the_truth_or_an_error_about_a_foreign_copy_and_can_use_it) {
    MEMORY_BASIC_INFORMATION info;
    WIN32_MEMORY_REGION_INFORMATION region;
    char *copy = foreign_copy(3), byte = 7, name[400];
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    REGION(copy, 3 * PAGE, MEM_COMMIT, PAGE_WRITECOPY);
    copy[PAGE] = 1;
    if (VirtualQuery(copy + PAGE, &info, sizeof info)) EQUAL(info.Protect, PAGE_READWRITE);
    else EQUAL(GetLastError(), ERROR_ACCESS_DENIED);
    CHECK(FlushViewOfFile(copy, 0) && WriteProcessMemory(GetCurrentProcess(), copy + PAGE, &byte, 1, NULL) && copy[PAGE] == 7);
    CHECK(GetMappedFileNameA(GetCurrentProcess(), copy, name, sizeof name));
    CHECK(QueryVirtualMemoryInformation(GetCurrentProcess(), copy + PAGE, MemoryRegionInfo, &region, sizeof region, NULL) && region.RegionSize == 3 * PAGE);
    CHECK(protect(copy, PAGE, PAGE_READONLY));
    copy[2 * PAGE] = 1;
    REGION(copy + PAGE, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_private_mapping_of_the_zero_device_is_plain_memory_to_such_a_process) {
    char *zeros = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, open("/dev/zero", O_RDWR), 0);
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    zeros[PAGE] = 1;
    REGION(zeros, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE);
}

/* A guess would make the restored page a shared one. The advice keeps the query from parting the view. */
CASE(such_a_process_gets_no_guess_for_an_old_protection_that_is_stored_beside_the_page) {
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    char *copy = view_of(section_of(PAGE_READWRITE, 8 * PAGE), FILE_MAP_COPY);
    DWORD *old = (DWORD *)(copy + 3 * PAGE);
    copy[PAGE] = copy[4 * PAGE] = 1;
    CHECK(!madvise(copy + 2 * PAGE, PAGE, MADV_DONTDUMP));
    if (VirtualProtect(copy + 2 * PAGE, PAGE, PAGE_READONLY, old)) EQUAL(*old, PAGE_WRITECOPY);
    else EQUAL(GetLastError(), ERROR_ACCESS_DENIED);
}

static void *check_stack_limits(void *stack) {
    ULONG_PTR low, high;
    GetCurrentThreadStackLimits(&low, &high);
    CHECK(low == (ULONG_PTR)stack && high == low + 256 * PAGE);
    return NULL;
}

CASE(a_stack_in_a_private_mapping_of_a_file_has_that_mappings_limits) {
    char *stack = foreign_copy(256);
    pthread_attr_t attributes;
    pthread_t thread;
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    CHECK(!pthread_attr_init(&attributes) && !pthread_attr_setstack(&attributes, stack, 128 * PAGE));
    CHECK(!pthread_create(&thread, &attributes, check_stack_limits, stack) && !pthread_join(thread, NULL));
}

static void *write_soon(void *page) {
    usleep(rand() % 1500);
    *(char *)page = 1;
    return NULL;
}

CASE(a_write_amid_a_query_of_such_a_process_makes_no_answer_false) {
    become_nobody();
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    HANDLE section = section_of(PAGE_READWRITE, 64 * PAGE);
    for (int round = 0; round < 70 / stride() / stride() && !failures; round++) {
        pthread_t writer;
        char *copy = view_of(section, FILE_MAP_COPY);
        memset(copy + PAGE, 1, 63 * PAGE);
        CHECK(!pthread_create(&writer, NULL, write_soon, copy));
        MEMORY_BASIC_INFORMATION info = query(copy);
        EQUAL(info.RegionSize, info.Protect == PAGE_WRITECOPY ? PAGE : 64 * PAGE);
        CHECK(!pthread_join(writer, NULL) && UnmapViewOfFile(copy));
    }
}

/* One of these rounds gives the name's record the highest number that there can be. */
CASE(a_child_keeps_a_name_whatever_number_its_descriptor_has) {
    for (int before = 0; before < 24; before++) {
        volatile LONG *child = shared_words();
        const char *name = unique("");
        if (!fork()) {
            CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){56, 64}));
            for (int index = 0; index < before; index++) section_of(PAGE_READWRITE, 1);
            given(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name));
            if (!fork()) alarm(60), *child = getpid(), pause();
            _exit(failures);
        }
        await_children();
        while (!*child) usleep(100);
        if (!fork()) _exit(!OpenFileMappingA(FILE_MAP_READ, FALSE, name));
        await_children();
        CHECK(!kill(*child, SIGKILL));
    }
}

CASE(a_target_with_no_descriptor_left_below_its_soft_limit_answers) {
    for (int spare = 0; spare < 3; spare++) {
        volatile LONG *is_ready = shared_words();
        pid_t target = fork();
        if (!target) {
            limit_descriptors(40);
            CHECK(PlacemapServe());
            while (open("/", O_RDONLY) >= 0) {}
            for (int fd = 40 - spare; fd < 40; fd++) close(fd);
            *is_ready = 1, pause();
        }
        while (!*is_ready) usleep(100);
        HANDLE process = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, target)), given_away;
        HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 16 * BLOCK, unique("")));
        char *there = given(MapViewOfFile3(section, process, NULL, 0, 0, 0, PAGE_READWRITE, NULL, 0)), *here = commit(16 * BLOCK);
        view_of(section, FILE_MAP_WRITE)[5] = 7;
        CHECK(ReadProcessMemory(process, there, here, 16 * BLOCK, NULL) && here[5] == 7);
        CHECK(DuplicateHandle(GetCurrentProcess(), section, process, &given_away, 0, FALSE, DUPLICATE_SAME_ACCESS));
        kill_and_reap(target);
    }
}
