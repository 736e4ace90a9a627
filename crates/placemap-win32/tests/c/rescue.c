/* Views of a section that another user damages. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#include <dirent.h>
#include <errno.h>
#include <io.h>
#include <placemap.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "probe.h"

#include "children.h"
#include "filters.h"
#include "users.h"

enum { LEN = 4 << 16 };

static void harm_as_nobody(BOOL is_file) {
    static const char zeros[LEN / 4096];
    pid_t child = fork();
    if (child) return (void)EQUAL(exit_code(child), 0);
    become_nobody();
    int fd = PlacemapGetDescriptor(OpenFileMappingA(FILE_MAP_ALL_ACCESS, FALSE, "Global\\a"));
    _exit(is_file ? ftruncate(fd, 1 << 16) : pwrite(fd, zeros, LEN / sysconf(_SC_PAGESIZE), LEN) < 1);
}

static HANDLE share_file(HANDLE *file, DWORD protection) {
    *file = given(CreateFileA("/dev/shm/file", GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, 0, NULL));
    CHECK(!ftruncate(PlacemapGetDescriptor(*file), LEN));
    return given(CreateFileMappingA(*file, &open_to_all, protection, 0, LEN, "Global\\a"));
}

CASE(a_file_that_another_user_cuts_ends_no_process) {
    if (!has_own_machine()) return;
    const DWORD modes[] = {FILE_MAP_WRITE, FILE_MAP_COPY, FILE_MAP_READ, FILE_MAP_WRITE | FILE_MAP_RESERVE};
    for (int index = 0; index < 4; index++) {
        HANDLE file, section = share_file(&file, PAGE_READWRITE);
        int fd = open("/dev/shm/file", O_RDWR);
        volatile char *view = given(MapViewOfFile(section, modes[index], 0, 0, 0));
        CHECK(pwrite(fd, "\7", 1, 0) == 1 && pwrite(fd, "\7", 1, LEN - 1) == 1 && CloseHandle(file));
        harm_as_nobody(TRUE);
        CHECK(CloseHandle(section));
        if (index < 3) EQUAL(try_read((char *)view + LEN - 1), EXCEPTION_IN_PAGE_ERROR);
        for (int at = 1 << 16; at < LEN; at += 4096) EQUAL(view[at + 4095], 0);
        if (modes[index] == FILE_MAP_READ) EQUAL(try_write((char *)view + LEN - 1), VIOLATION);
        else EQUAL((view[LEN - 1] = 8, view[LEN - 1]), 8);
        char last;
        CHECK(view[0] == 7 && FlushViewOfFile((void *)view, 0) && pread(fd, &last, 1, LEN - 1) == 1);
        EQUAL(last, modes[index] & FILE_MAP_WRITE ? 8 : 0);
        CHECK(UnmapViewOfFile((void *)view) && !close(fd));
    }
}

/* The thread that answers the other user then lags after its reply. */
static void slow_the_other_threads(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    DIR *threads = opendir("/proc/self/task");
    for (struct dirent *entry; (entry = readdir(threads));) {
        pid_t thread = atoi(entry->d_name);
        sched_setaffinity(thread, sizeof one, &one);
        if (thread && thread != getpid()) setpriority(PRIO_PROCESS, thread, 5);
    }
    closedir(threads);
}

CASE(memory_is_free_once_its_section_is_closed_just_after_it_was_handed_out) {
    if (!has_own_machine()) return;
    for (int round = 0; round < (stride() > 1 ? 2 : 20); round++) {
        HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, 0, LEN, "Global\\a"));
        struct stat before, after;
        int fd = PlacemapGetDescriptor(section);
        slow_the_other_threads();
        harm_as_nobody(FALSE);
        CHECK(!fstat(fd, &before) && CloseHandle(section) && (fstat(fd, &after) || after.st_ino != before.st_ino));
    }
}

CASE(a_file_is_free_once_its_section_is_closed_just_after_it_was_handed_out) {
    if (!has_own_machine()) return;
    shared_words();
    for (int round = 0; round < (stride() > 1 ? 2 : 20); round++) {
        HANDLE file, section = share_file(&file, PAGE_READWRITE);
        slow_the_other_threads();
        harm_as_nobody(TRUE);
        /* A child that is forked just then lacks that thread. The parent closes first. */
        pid_t child = round % 2 ? fork() : -1;
        if (!child) meet(2);
        CHECK(CloseHandle(file) && CloseHandle(section));
        if (!child) _exit(failures || !CloseHandle(given(CreateFileA("/dev/shm/file", GENERIC_READ, 0, NULL, OPEN_EXISTING, 0, NULL))));
        if (child > 0) meet(2), await_children();
    }
}

CASE(a_cut_file_that_cannot_grow_again_reads_as_zeros) {
    if (!has_own_machine()) return;
    HANDLE file, section = share_file(&file, PAGE_READONLY);
    volatile char *view = given(MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0));
    CHECK(!ftruncate(PlacemapGetDescriptor(file), 0));
    for (int at = LEN - 1; at > 0; at -= 4096) EQUAL(view[at], 0);
    EQUAL(GetFileSize(file, NULL), 0);
}

static DWORD WINAPI read_all(void *view) {
    meet(2);
    for (int at = 0; at < LEN; at += 4096) EQUAL(((volatile char *)view)[at], 0);
    return 0;
}

CASE(two_threads_that_meet_the_same_cut_both_go_on) {
    if (!has_own_machine()) return;
    shared_words();
    for (int round = 0; round < 200; round += stride()) {
        HANDLE file, section = share_file(&file, round % 2 ? PAGE_READONLY : PAGE_READWRITE);
        void *view = given(MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0));
        CHECK(!ftruncate(PlacemapGetDescriptor(file), 0));
        HANDLE other = given(CreateThread(NULL, 0, read_all, view, 0, NULL));
        read_all(view);
        CHECK(!WaitForSingleObject(other, INFINITE) && CloseHandle(other));
        CHECK(UnmapViewOfFile(view) && CloseHandle(section) && CloseHandle(file));
    }
}

/* How a child ends that reads there. */
static int status_of_a_read(volatile char *address) {
    int status;
    pid_t child = fork();
    if (!child) _exit(*address);
    EQUAL(waitpid(child, &status, 0), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

CASE(a_commit_that_another_user_takes_back_ends_no_process) {
    if (!has_own_machine()) return;
    HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, 0, LEN, "Global\\a"));
    char *early = MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0);
    EQUAL(try_read(early), VIOLATION);
    *(char *)given(VirtualAlloc(early, LEN, MEM_COMMIT, PAGE_READWRITE)) = 7;
    harm_as_nobody(FALSE);
    volatile char *late = MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0);
    EQUAL(try_read((char *)late), VIOLATION);
    CHECK(status_of_a_read(late) == 7 && late[0] == 7 && early[0] == 7);
    EQUAL(try_write((char *)late), VIOLATION);
}

CASE(two_threads_that_meet_the_same_lost_commit_both_go_on) {
    if (!has_own_machine()) return;
    shared_words();
    for (int round = 0; round < 200; round += stride()) {
        HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, 0, LEN, "Global\\a"));
        void *view = given(MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0));
        HANDLE other = given(CreateThread(NULL, 0, read_all, view, 0, NULL));
        read_all(view);
        CHECK(!WaitForSingleObject(other, INFINITE) && CloseHandle(other));
        CHECK(UnmapViewOfFile(view) && CloseHandle(section));
    }
}

CASE(stores_that_cannot_reach_a_cut_file_fail_the_flush) {
    enum { FILLS_THE_DISK, PUNCHES_AND_FILLS, CLOSES_ALL, WAYS };
    if (!has_own_machine()) return;
    CHECK(!mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=1m"));
    for (int way = 0; way < WAYS; way++) {
        HANDLE file, section = share_file(&file, PAGE_READWRITE);
        volatile char *view = given(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0));
        int fd = PlacemapGetDescriptor(file);
        view[0] = view[LEN - 1] = 7;
        CHECK(!(way == PUNCHES_AND_FILLS ? fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1 << 16, LEN) : ftruncate(fd, 1 << 16)));
        for (int filler = creat("/dev/shm/filler", 0600); way != CLOSES_ALL && write(filler, "full", 4) > 0;) lseek(filler, 4092, SEEK_CUR);
        if (!fork()) {
            for (int number = 3; number < 100 && way == CLOSES_ALL; number++) close(number);
            view[LEN - 1] = 8, view[1 << 16] = 9;
            CHECK(view[0] == 7 && view[LEN - 1] == 8 && view[1 << 16] == 9);
            FAILS(ERROR_SWAPERROR, FlushViewOfFile((void *)view, 0));
            _exit(failures);
        }
        await_children();
        CHECK(!lseek(fd, 0, SEEK_CUR) && !truncate("/dev/shm/filler", 0) && UnmapViewOfFile((void *)view) && CloseHandle(section) && CloseHandle(file));
    }
}

static int count_mappings(void) {
    int count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int next; (next = getc(maps)) != EOF;) count += next == '\n';
    return count;
}

CASE(a_cut_file_that_never_grows_again_takes_few_mappings) {
    if (!has_own_machine()) return;
    int fd = memfd_create("file", MFD_ALLOW_SEALING);
    CHECK(!ftruncate(fd, 4000 * PAGE));
    HANDLE section = given(CreateFileMappingA((HANDLE)_get_osfhandle(fd), &open_to_all, PAGE_READWRITE, 0, 0, "Global\\a"));
    volatile char *view = given(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0));
    CHECK(!ftruncate(fd, 0) && !fcntl(fd, F_ADD_SEALS, F_SEAL_GROW));
    for (int page = 3999; page > 0; page -= 2) view[page * PAGE] = 1;
    CHECK(count_mappings() < 3000);
}

CASE(a_file_that_a_peer_has_grown_and_cut_back_ends_no_process) {
    if (!has_own_machine()) return;
    HANDLE file, section = share_file(&file, PAGE_READWRITE);
    volatile char *view = given(MapViewOfFile3(section, NULL, NULL, 0, 4 * LEN, MEM_RESERVE, PAGE_READWRITE, NULL, 0));
    if (!fork()) _exit(!VirtualAlloc((void *)view, 2 * LEN, MEM_COMMIT, PAGE_READWRITE) || ftruncate(PlacemapGetDescriptor(file), LEN));
    await_children();
    CHECK(!view[LEN] && !view[LEN + PAGE]);
    /* The file cannot grow again. */
    CHECK(!setrlimit(RLIMIT_FSIZE, &(struct rlimit){LEN, RLIM_INFINITY}));
    BOOL are_zeros = !view[LEN + 2 * PAGE] && !view[LEN + 3 * PAGE];
    CHECK(!setrlimit(RLIMIT_FSIZE, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) && are_zeros);
}

static void meet_holes_on_a_full_disk(BOOL can_populate) {
    CHECK(!setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) && !mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=1m"));
    HANDLE file, section = share_file(&file, PAGE_READWRITE);
    volatile char *view = given(MapViewOfFile3(section, NULL, NULL, 0, 4 * LEN, MEM_RESERVE, PAGE_READWRITE, NULL, 0));
    volatile char *readable = given(MapViewOfFile3(section, NULL, NULL, 0, 4 * LEN, MEM_RESERVE, PAGE_READONLY, NULL, 0));
    pid_t writer = fork();
    if (!writer) readable[3 * LEN] = 1, _exit(0);
    int status;
    CHECK(waitpid(writer, &status, 0) == writer && WIFSIGNALED(status) && GetFileSize(file, NULL) == LEN);
    for (int filler = creat("/dev/shm/filler", 0600); write(filler, "full", 4) > 0;) lseek(filler, 4092, SEEK_CUR);
    CHECK(!ftruncate(PlacemapGetDescriptor(file), 2 * LEN) && !view[LEN] && !view[3 * LEN] && !view[3 * LEN + PAGE]);
    if (!can_populate) return;
    /* The program's own protection still counts. */
    CHECK(!mprotect((char *)view + 3 * LEN, PAGE, PROT_NONE) && status_of_a_read(view + 3 * LEN) == -SIGSEGV);
    if (!(writer = fork())) {
        for (setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}); dup(1) >= 0;) continue;
        _exit(view[3 * LEN]);
    }
    CHECK(waitpid(writer, &status, 0) == writer && WIFSIGNALED(status));
}

CASE(a_reserved_view_outlasts_holes_that_a_peer_adds_on_a_full_disk) {
    if (has_own_machine()) meet_holes_on_a_full_disk(TRUE);
}

CASE(a_reserved_view_outlasts_holes_where_the_kernel_populates_nothing) {
    enum { POPULATE_READ = 22, POPULATE_WRITE };
    if (has_own_machine() && refuse_call(SYS_madvise, POPULATE_READ, POPULATE_WRITE, EINVAL)) meet_holes_on_a_full_disk(FALSE);
}

/* The disk has no room for its holes. The page after them starts with a 7. */
static volatile char *view_of_a_sparse_file(int holes) {
    HANDLE file = given(CreateFileA("/dev/shm/file", GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_NEW, 0, NULL));
    CHECK(pwrite(PlacemapGetDescriptor(file), "\7", 1, holes * PAGE) == 1 && !mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=1m"));
    return given(MapViewOfFile(CreateFileMappingA(file, &open_to_all, PAGE_READONLY, 0, 0, "Global\\a"), FILE_MAP_READ, 0, 0, 0));
}

CASE(holes_on_a_full_disk_hide_no_contents) {
    const int half = 5000 / stride();
    if (!has_own_machine()) return;
    volatile char *view = view_of_a_sparse_file(2 * half);
    for (int page = 0; page < half; page++) CHECK(!view[page * PAGE] && !view[(half + page) * PAGE]);
    CHECK(view[2 * half * PAGE] == 7 && count_mappings() < 500);
}

/* Leaves room for about so many pairs of mappings. */
static BOOL use_up_mappings(long pairs_left) {
    long limit, pairs = 0;
    CHECK(fscanf(fopen("/proc/sys/vm/max_map_count", "r"), "%ld", &limit) == 1);
    if (limit > 70000) return !printf("SKIPPED holes at the limit on mappings: that is too high here\n");
    char *ballast = mmap(NULL, (limit + 2) * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    while (!mprotect(ballast + (2 * pairs + 1) * PAGE, PAGE, PROT_READ)) pairs++;
    return !mprotect(ballast, 2 * pairs_left * PAGE, PROT_NONE);
}

CASE(at_the_limit_on_mappings_holes_end_no_process_and_hide_contents_only_if_they_are_scattered) {
    enum { HOLES = 1600, IN_A_ROW = 1400 };
    if (!has_own_machine()) return;
    volatile char *view = view_of_a_sparse_file(HOLES);
    for (int page = 0; page < IN_A_ROW; page++) EQUAL(view[page * PAGE], 0);
    if (!use_up_mappings(1)) return;
    CHECK(!view[IN_A_ROW * PAGE] && view[HOLES * PAGE] == 7);
    for (int page = IN_A_ROW; page < HOLES; page += 2) EQUAL(view[page * PAGE], 0);
}

CASE(at_the_limit_on_mappings_any_number_of_views_outlast_a_cut) {
    volatile char *views[20];
    if (!has_own_machine()) return;
    HANDLE file, section = share_file(&file, PAGE_READONLY);
    for (int index = 0; index < 20; index++) views[index] = view_of(section, FILE_MAP_READ);
    CHECK(!ftruncate(PlacemapGetDescriptor(file), 1));
    if (!use_up_mappings(0)) return;
    for (int index = 0; index < 20; index++) EQUAL(views[index][LEN / 2], 0);
}

enum { VIEWS = 20 };

/* The kernel makes one mapping of the views. One more follows, which shows the file's start again. */
static volatile char *adjacent_views_of_a_cut_file(DWORD protection) {
    HANDLE file = given(CreateFileA("/dev/shm/file", GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, 0, NULL));
    CHECK(pwrite(PlacemapGetDescriptor(file), "\7", 1, 0) == 1 && !ftruncate(PlacemapGetDescriptor(file), VIEWS * LEN));
    HANDLE section = given(CreateFileMappingA(file, &open_to_all, PAGE_READONLY, 0, 0, "Global\\a"));
    char *room = given(VirtualAlloc2(NULL, NULL, (VIEWS + 1) * LEN, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS, NULL, 0));
    for (int index = 0; index <= VIEWS; index++) {
        CHECK(index == VIEWS || VirtualFree(room + index * LEN, LEN, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
        CHECK(MapViewOfFile3(section, NULL, room + index * LEN, index % VIEWS * LEN, LEN, MEM_REPLACE_PLACEHOLDER, protection, NULL, 0));
    }
    CHECK(!ftruncate(PlacemapGetDescriptor(file), 1));
    return room;
}

static void *protect_in_a_loop(void *view) {
    while (protect(view, LEN, PAGE_READONLY)) continue;
    return NULL;
}

CASE(at_the_limit_on_mappings_adjacent_views_of_adjacent_parts_outlast_a_cut) {
    pthread_t busy;
    if (!has_own_machine()) return;
    volatile char *views = adjacent_views_of_a_cut_file(PAGE_READONLY);
    CHECK(!pthread_create(&busy, NULL, protect_in_a_loop, (char *)views + (VIEWS - 2) * LEN));
    if (!use_up_mappings(0)) return;
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}));
    while (dup(1) >= 0) continue;
    for (int index = 1; index < VIEWS; index += 2) EQUAL(views[index * LEN + LEN / 2], 0);
    EQUAL(views[VIEWS * LEN], 7);
}

/* Every other view is of a second section. The file is cut after the first view, and cannot grow again. */
static volatile char *adjacent_views_of_two_sections(SECURITY_ATTRIBUTES *of_second) {
    HANDLE file = given(open_file("/dev/shm/file", GENERIC_READ | GENERIC_WRITE, CREATE_ALWAYS));
    HANDLE shared = given(CreateFileMappingA(file, &open_to_all, PAGE_READWRITE, 0, VIEWS * LEN, "Global\\a"));
    HANDLE second = given(CreateFileMappingA(file, of_second, PAGE_READWRITE, 0, 0, "Global\\b"));
    char *room = given(VirtualAlloc2(NULL, NULL, VIEWS * LEN, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS, NULL, 0));
    for (int index = 0; index < VIEWS; index++) {
        CHECK(index == VIEWS - 1 || VirtualFree(room + index * LEN, LEN, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER));
        CHECK(MapViewOfFile3(index % 2 ? shared : second, NULL, room + index * LEN, index * LEN, LEN, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0));
    }
    *room = 7;
    CHECK(!ftruncate(PlacemapGetDescriptor(file), LEN) && !mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=1m"));
    for (int filler = creat("/dev/shm/filler", 0600); write(filler, "full", 4) > 0;) lseek(filler, 4092, SEEK_CUR);
    return room;
}

CASE(at_the_limit_on_mappings_adjacent_views_of_two_sections_outlast_a_cut) {
    if (!has_own_machine()) return;
    volatile char *views = adjacent_views_of_two_sections(&open_to_all);
    if (!use_up_mappings(0)) return;
    for (int index = 1; index < VIEWS; index += 2) EQUAL(views[index * LEN + LEN / 2], 0);
    for (int index = 0; index < 2; index++) FAILS(ERROR_SWAPERROR, FlushViewOfFile((char *)views + index * LEN, 0));
}

CASE(at_the_limit_on_mappings_a_cut_spares_the_views_of_a_private_section_beside) {
    if (!has_own_machine()) return;
    volatile char *views = adjacent_views_of_two_sections(NULL);
    if (!use_up_mappings(0)) return;
    for (int index = 1; index < VIEWS; index += 2) EQUAL(views[index * LEN + LEN / 2], 0);
    CHECK(views[0] == 7 && FlushViewOfFile((char *)views, 0));
}

static volatile LONG is_parked;

static void park(int signal) {
    for (is_parked = signal;;) pause();
}

static void fail_at_once(void *unused) {
    _exit(1 + !!unused);
}

/* The other thread is most often stopped inside its call, and the fault then waits for that. */
static void read_though_cancelled(void) {
    pthread_t busy;
    if (!has_own_machine()) return;
    volatile char *views = adjacent_views_of_a_cut_file(PAGE_READONLY);
    CHECK(signal(SIGUSR1, park) != SIG_ERR && !pthread_create(&busy, NULL, protect_in_a_loop, (char *)views + (VIEWS - 2) * LEN));
    CHECK(!pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL) && !pthread_cancel(pthread_self()));
    if (!use_up_mappings(0)) return;
    for (pthread_kill(busy, SIGUSR1); !is_parked;) usleep(100);
    pthread_cleanup_push(fail_at_once, NULL);
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    char byte = views[LEN + LEN / 2];
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    EQUAL(byte, 0);
    pthread_cleanup_pop(0);
}

CASE(at_the_limit_on_mappings_a_fault_beside_a_stopped_call_is_no_point_of_cancellation) {
    for (int round = 0; round < (stride() > 1 ? 1 : 5); round++) {
        if (!fork()) read_though_cancelled(), fflush(stdout), _exit(failures);
        await_children();
    }
}

CASE(at_the_limit_on_mappings_a_cut_takes_no_copy_from_the_view_beside) {
    if (!has_own_machine()) return;
    volatile char *views = adjacent_views_of_a_cut_file(PAGE_WRITECOPY);
    views[0] = 9;
    if (!use_up_mappings(0)) return;
    CHECK(!views[2 * LEN + LEN / 2] && views[0] == 9);
}

CASE(a_few_scattered_holes_end_no_process_that_has_few_mappings_left) {
    if (!has_own_machine()) return;
    volatile char *view = view_of_a_sparse_file(1200);
    if (!use_up_mappings(100)) return;
    for (int page = 0; page < 1200; page += 2) EQUAL(view[page * PAGE], 0);
    CHECK(commit(PAGE));
}

CASE(a_large_reserved_section_maps_where_the_program_has_made_room) {
    const SIZE_T len = 4ULL << 30;
    if (!has_own_machine()) return;
    int refusals = 0;
    for (int round = 0; round < 30; round++) {
        HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, len >> 32, 0, "Global\\a"));
        char *room = mmap(NULL, len + BLOCK, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), *base = room + BLOCK - (SIZE_T)room % BLOCK;
        CHECK(!munmap(room, len + BLOCK));
        refusals += !MapViewOfFileEx(section, FILE_MAP_WRITE, 0, 0, 0, base);
        CHECK(CloseHandle(section));
    }
    /* Now and then the library's own tables take the room. */
    CHECK(refusals <= 5);
}

static void report_a_crash(int number) {
    _exit(number);
}

CASE(no_crash_reporter_gets_a_page_that_this_process_has_seen_committed) {
    if (!has_own_machine()) return;
    signal(SIGSEGV, report_a_crash);
    HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, 0, LEN, "Global\\a"));
    char *early = given(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0));
    CHECK(VirtualAlloc(early, PAGE, MEM_COMMIT, PAGE_READWRITE));
    if (!fork()) _exit(!VirtualAlloc(early + 2 * PAGE, PAGE, MEM_COMMIT, PAGE_READWRITE));
    await_children();
    early[2 * PAGE] = 7;
    CHECK(!fallocate(PlacemapGetDescriptor(section), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 2 * LEN));
    volatile char *late = given(MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0));
    CHECK(!late[0] && !late[2 * PAGE] && status_of_a_read(late + PAGE) == SIGSEGV);
}

static void commit_on_demand(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    *(char *)given(VirtualAlloc(info->si_addr, 1, MEM_COMMIT, PAGE_READWRITE)) = 9;
}

CASE(a_page_that_was_never_committed_goes_to_the_programs_handler_first) {
    if (!has_own_machine()) return;
    CHECK(!sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = commit_on_demand, .sa_flags = SA_SIGINFO}, NULL));
    HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, &open_to_all, PAGE_READWRITE | SEC_RESERVE, 0, LEN, "Global\\a"));
    volatile char *view = given(MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0));
    CHECK(view[0] == 9 && view[1 << 16] == 9);
    EQUAL(query((char *)view + PAGE).State, MEM_RESERVE);
}

CASE(an_heir_reads_a_file_that_has_been_cut) {
    const char *value = getenv("INHERITED_SECTION");
    if (!value) return;
    volatile char *view = given(MapViewOfFile((HANDLE)strtoul(value, NULL, 10), FILE_MAP_READ, 0, 0, 0));
    CHECK(!truncate("/dev/shm/file", 0) && view[LEN - 1] == 0);
}

CASE(an_heir_knows_that_others_may_cut_its_section) {
    if (!has_own_machine()) return;
    char value[30];
    HANDLE file, section = share_file(&file, PAGE_READWRITE);
    CHECK(SetHandleInformation(section, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT));
    CHECK(sprintf(value, "%llu", (ULONGLONG)(ULONG_PTR)section) && !setenv("INHERITED_SECTION", value, 1));
    pid_t heir = fork();
    if (!heir) _exit(execl("/proc/self/exe", "heir", "an_heir_reads_a_file_that_has_been_cut", (char *)NULL));
    EQUAL(exit_code(heir), 0);
}

CASE(the_faults_of_a_private_section_still_end_the_process) {
    CHECK(!setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
    HANDLE section = given(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE | SEC_RESERVE, 0, LEN, NULL));
    EQUAL(status_of_a_read(MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0)), -SIGSEGV);
    HANDLE file = given(CreateFileA(unique("file"), GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    section = given(CreateFileMappingA(file, NULL, PAGE_READWRITE, 0, LEN, NULL));
    char *view = MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0);
    CHECK(!ftruncate(PlacemapGetDescriptor(file), 0) && status_of_a_read(view) == -SIGBUS);
}
