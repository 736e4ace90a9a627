/* Waiting for a range of a file: who gets it at an unlock, and that nobody starves. */
#include <dirent.h>

#include "ranges.h"

/* Where the marks for the waiters of that age start. Those of age 0 have none, and there lie the lanes. */
static LONGLONG marks_of(int age) {
    return (0x5A5ALL + 4 * age) << 48;
}

/* How many of the process's descriptions show a waiter of at least that age. */
static int count_waiters_in(pid_t process, int age) {
    char name[300], line[256];
    snprintf(name, sizeof name, "/proc/%d/fd", process);
    DIR *all = opendir(name);
    int count = 0;
    for (struct dirent *entry; (entry = readdir(all));) {
        snprintf(name, sizeof name, "/proc/%d/fdinfo/%s", process, entry->d_name);
        /* The locks on its folder lie anywhere. */
        struct stat file;
        FILE *info = !fstatat(dirfd(all), entry->d_name, &file, 0) && S_ISREG(file.st_mode) ? fopen(name, "r") : NULL;
        BOOL waits = FALSE;
        for (long long start; info && fgets(line, sizeof line, info);) {
            /* The lock in a slot's second field comes last. */
            waits |= sscanf(line, "lock: %*s %*s %*s %*s %*s %*s %lld", &start) == 1 && start >= marks_of(age) && start >> 33 & 1;
        }
        count += waits;
        if (info) fclose(info);
    }
    return closedir(all), count;
}

static int count_waiters(int age) {
    return count_waiters_in(getpid(), age);
}

/* Starts a process that waits for the lock, and keeps it. It returns when that one has queued. */
static pid_t start_waiter(DWORD how, ULONGLONG start, ULONGLONG len) {
    pid_t waiter = fork();
    if (!waiter && lock(fresh(), how, start, len)) pause();
    if (!waiter) _exit(1);
    while (!count_waiters_in(waiter, 1)) Sleep(1);
    return waiter;
}

CASE(an_unlock_leaves_the_range_to_a_waiter_until_that_is_killed) {
    alarm(60);
    make_file();
    HANDLE file = fresh();
    for (int is_exclusive = 0; is_exclusive < 2; is_exclusive++) {
        CHECK(lock(file, EXCLUSIVE, 0, 1));
        pid_t waiter = start_waiter(is_exclusive ? AWAIT_EXCLUSIVE : AWAIT_SHARED, 0, 2);
        /* While it cannot have all of its range, the rest is there for others. */
        CHECK(lock(file, EXCLUSIVE, 1, 1) && unlock(file, 1, 1) && lock(file, AWAIT_EXCLUSIVE, 1, 1) && unlock(file, 1, 1));
        CHECK(unlock(file, 0, 1));
        FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 0, 1));
        CHECK(is_free(EXCLUSIVE, 2, 1));
        kill_and_reap(waiter);
    }
    CHECK(lock(file, EXCLUSIVE, EVERYTHING));
}

struct wish { HANDLE file; DWORD how; ULONGLONG start, len; };

static DWORD WINAPI await_and_keep(void *argument) {
    struct wish *wish = argument;
    return lock(wish->file, wish->how, wish->start, wish->len);
}

/* All want byte 50. All but the first also want one that stays locked. */
static void unlock_beside_blocked_waiters(int blocked, DWORD how) {
    HANDLE file = fresh();
    struct wish wishes[45] = {{fresh(), how, 48, 5}};
    for (int index = 1; index <= blocked; index++) {
        wishes[index] = index % 2 ? (struct wish){fresh(), how, 49, 7 + index} : (struct wish){fresh(), how, 45 - index, 7 + index};
    }
    CHECK(lock(file, EXCLUSIVE, 45, 1) && lock(file, EXCLUSIVE, 50, 1) && lock(file, EXCLUSIVE, 55, 1));
    for (int index = 1; index <= blocked; index++) given(CreateThread(NULL, 0, await_and_keep, &wishes[index], 0, NULL));
    /* The first comes last, so the kernel names the others' marks. Then all wait for a quarter of a second. */
    while (count_waiters(3) < blocked) Sleep(1);
    HANDLE first = given(CreateThread(NULL, 0, await_and_keep, wishes, 0, NULL));
    while (count_waiters(5) <= blocked) Sleep(10);
    CHECK(unlock(file, 50, 1));
    FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 50, 1));
    if (!failures) EQUAL(WaitForSingleObject(first, INFINITE), WAIT_OBJECT_0);
}

CASE(the_first_unlock_reaches_a_waiter_whose_range_overlaps_blocked_ones) {
    const int crowds[] = {1, 2, 8, 44};
    for (int round = 0; round < (stride() > 1 ? 4 : 8); round++) {
        make_file();
        if (!fork()) alarm(60), unlock_beside_blocked_waiters(crowds[round / 2], round % 2 ? AWAIT_SHARED : AWAIT_EXCLUSIVE), _exit(failures);
        await_children();
    }
}

static BOOL clash(const struct wish *a, const struct wish *b) {
    return (a->how | b->how) & AWAIT_EXCLUSIVE && a->start < b->start + b->len && b->start < a->start + a->len;
}

static struct wish random_wish(void) {
    const ULONGLONG ends[] = {0, 1, 2, 5, 1ULL << 31, 1ULL << 44, (1ULL << 44) + 1, 1ULL << 50, (1ULL << 50) + 1, (1ULL << 50) + 2, 1ULL << 62, 0x7FFFULL << 48, (1ULL << 63) - 9, ~0ULL};
    enum { ENDS = sizeof ends / sizeof *ends };
    int first = rand() % (ENDS - 1), last = first + 1 + (rand() % 3 ? 0 : rand() % (ENDS - 1 - first));
    return (struct wish){NULL, rand() % 2 ? AWAIT_EXCLUSIVE : AWAIT_SHARED, ends[first], ends[last] - ends[first]};
}

/* Starts a process whose threads wait, and stops it. So each range stays as an unlock has left it. */
static pid_t start_and_stop_waiters(struct wish *wishes, int count) {
    pid_t waiters = fork();
    if (!waiters) {
        int inherited = count_waiters(3);
        for (struct wish *it = wishes; it < wishes + count; it++) it->file = fresh(), given(CreateThread(NULL, 0, await_and_keep, it, 0, NULL));
        while (count_waiters(3) < inherited + count) Sleep(1);
        raise(SIGSTOP);
    }
    CHECK(waitpid(waiters, NULL, WUNTRACED) == waiters);
    return waiters;
}

CASE(a_lock_is_refused_for_exactly_the_waiters_that_could_have_their_ranges) {
    enum { WAITERS = 5 };
    alarm(120);
    make_file();
    HANDLE file = fresh(), other = fresh();
    srand(24);
    for (int round = 0; round < 40 / stride() && !failures; round++) {
        struct wish wishes[WAITERS], held = random_wish();
        for (int index = 0; index < WAITERS; index++) wishes[index] = random_wish();
        CHECK(lock(file, EXCLUSIVE, EVERYTHING));
        pid_t waiters = start_and_stop_waiters(wishes, WAITERS);
        CHECK(unlock(file, EVERYTHING));
        /* It comes in another program's way, which minds no waiter. */
        int fd = open(path, O_RDWR);
        if (held.start + held.len > 1ULL << 62) held.start = 1ULL << 62, held.len = 1;
        CHECK(!fcntl(fd, F_OFD_SETLK, &(struct flock){.l_type = held.how ? F_WRLCK : F_RDLCK, .l_start = held.start, .l_len = held.len}));
        for (int step = 0; step < 100 && !failures; step++) {
            struct wish tried = random_wish();
            BOOL expected = !clash(&tried, &held);
            for (struct wish *it = wishes; it < wishes + WAITERS; it++) expected &= !clash(it, &tried) || clash(it, &held);
            EQUAL(lock(other, tried.how | LOCKFILE_FAIL_IMMEDIATELY, tried.start, tried.len) && unlock(other, tried.start, tried.len), expected);
            if (failures) printf("round %d: %#llx, %#llx\n", round, tried.start, tried.len);
        }
        kill_and_reap(waiters), close(fd);
    }
}

static BOOL shows_a_refused_mark_before_the_next_age(void) {
    struct flock to_the_end = {.l_type = F_WRLCK, .l_start = 1000};
    alarm(60);
    make_file();
    HANDLE file = fresh();
    struct wish wish = {fresh(), AWAIT_EXCLUSIVE, 0, 1};
    int other = open(path, O_RDWR);
    CHECK(lock(file, EXCLUSIVE, 0, 1) && !fcntl(other, F_OFD_SETLK, &to_the_end));
    given(CreateThread(NULL, 0, await_and_keep, &wish, 0, NULL));
    /* It comes to its next age after 4 s. */
    Sleep(1100);
    CHECK(!close(other));
    while (!count_waiters(1)) Sleep(1);
    return !count_waiters(7);
}

/* The machine may stall for seconds. */
static BOOL holds_in_one_of_three_tries(BOOL (*holds)(void)) {
    for (int round = 0; round < 3; round++) {
        pid_t child = fork();
        if (!child) _exit(holds() && !failures);
        if (exit_code(child) == 1) return TRUE;
    }
    return FALSE;
}

CASE(a_waiter_is_seen_once_a_lock_that_has_refused_its_mark_has_gone) {
    CHECK(holds_in_one_of_three_tries(shows_a_refused_mark_before_the_next_age));
}

CASE(an_unlock_by_another_program_that_has_read_the_whole_file_leaves_the_range_to_a_waiter) {
    alarm(60);
    make_file();
    HANDLE file = fresh();
    int other = open(path, O_RDONLY);
    CHECK(!fcntl(other, F_SETLK, &(struct flock){.l_type = F_RDLCK}));
    pid_t waiter = start_waiter(AWAIT_EXCLUSIVE, 0, 1);
    CHECK(!close(other));
    FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 0, 1));
    kill_and_reap(waiter);
}

CASE(a_shared_lock_that_is_exclusive_to_others_counts_as_being_in_a_readers_way) {
    alarm(60);
    make_file();
    HANDLE file = (HANDLE)_get_osfhandle(open(path, O_WRONLY));
    CHECK(lock(file, SHARED, 0, 1));
    pid_t waiter = start_waiter(AWAIT_SHARED, 0, 2);
    CHECK(lock(file, EXCLUSIVE, 1, 1));
    kill_and_reap(waiter);
}

CASE(another_programs_locks_among_the_marks_hide_no_waiter_and_are_taken_for_none) {
    enum { WAITERS = 16 };
    struct wish wishes[WAITERS];
    alarm(60);
    make_file();
    HANDLE file = fresh();
    int fd = open(path, O_RDWR);
    /* Each pair reads as a wish for all from byte 99 on, and covers a quarter of the slots. */
    for (LONGLONG group = marks_of(1); group < marks_of(15); group += 1LL << 48) {
        CHECK(!fcntl(fd, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK, .l_start = group, .l_len = 100}));
        CHECK(!fcntl(fd, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK, .l_start = group + (1LL << 33), .l_len = 1LL << 46}));
    }
    CHECK(lock(file, EXCLUSIVE, 0, WAITERS) && lock(file, EXCLUSIVE, 98, 1));
    for (int index = 0; index < WAITERS; index++) wishes[index] = (struct wish){NULL, AWAIT_SHARED, index, 1};
    wishes[0].start = 98, wishes[0].len = 2;
    pid_t waiters = start_and_stop_waiters(wishes, WAITERS);
    CHECK(is_free(EXCLUSIVE, 99, 1) && unlock(file, 0, WAITERS));
    for (int index = 1; index < WAITERS; index++) FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, index, 1));
    kill_and_reap(waiters);
}

CASE(processes_that_lock_in_a_loop_starve_nobody) {
    enum { LOOPS = 3 };
    volatile LONG *done = shared_words();
    alarm(120);
    make_file();
    HANDLE file = fresh();
    for (int is_exclusive = 0; is_exclusive < 2; is_exclusive++, done++) {
        for (int loop = 0; loop < LOOPS; loop++) {
            if (fork()) continue;
            alarm(120);
            meet(LOOPS + 1);
            while (!*done && lock(file, is_exclusive ? AWAIT_EXCLUSIVE : AWAIT_SHARED, 0, 1)) Sleep(is_exclusive ? 2 : 100 + 13 * loop), unlock(file, 0, 1);
            _exit(!*done);
        }
        meet(LOOPS + 1);
        for (int turn = 0; turn < (is_exclusive ? 20 : 3); turn++) Sleep(5), CHECK(lock(file, AWAIT_EXCLUSIVE, 0, 1) && unlock(file, 0, 1));
        *done = 1;
        await_children();
    }
}

static volatile LONG *has_written;

/* The other locks of a reader's handle lie outside the writer's range. */
static DWORD WINAPI read_slowly(void *file) {
    CHECK(lock(file, AWAIT_SHARED, 50, 1));
    while (!*has_written && lock(file, AWAIT_SHARED, 0, 1)) {
        for (int tenths = 0; tenths < 25; tenths++) Sleep(100);
        CHECK(unlock(file, 0, 1));
    }
    return 0;
}

/* Each holds for longer than a call stays behind a waiter at first, and they take turns. */
static void outwait_slow_readers(BOOL share_a_handle) {
    has_written = shared_words();
    alarm(100);
    make_file();
    HANDLE file = fresh(), shared = fresh();
    for (int reader = 0; reader < 2; reader++) {
        given(CreateThread(NULL, 0, read_slowly, share_a_handle ? shared : fresh(), 0, NULL));
        Sleep(reader ? 100 : 1650);
    }
    CHECK(*has_written = lock(file, AWAIT_EXCLUSIVE, 0, 1));
}

CASE(slow_readers_starve_no_writer) {
    for (BOOL share_a_handle = FALSE; share_a_handle <= TRUE; share_a_handle++) {
        if (!fork()) outwait_slow_readers(share_a_handle), _exit(failures);
    }
    await_children();
}

/* The reader waits only out of courtesy, so that Windows would have no waiter for its second byte. */
CASE(a_call_that_stays_behind_a_waiter_refuses_nobody) {
    alarm(100);
    make_file();
    HANDLE file = fresh();
    CHECK(lock(file, SHARED, 0, 1));
    pid_t writer = start_waiter(AWAIT_EXCLUSIVE, 0, 1), reader;
    Sleep(100);
    if (!(reader = fork())) lock(fresh(), AWAIT_SHARED, 0, 2), pause();
    Sleep(50);
    /* If it has overtaken by now, it refuses a lock by right, and a write too. */
    CHECK(is_free(EXCLUSIVE, 1, 1) || !transfer(file, TRUE, 1));
    kill_and_reap(reader), kill_and_reap(writer);
}

/* The older one wants both bytes, and cannot have the first. */
static BOOL takes_its_range_while_it_is_young(void) {
    alarm(100);
    make_file();
    HANDLE file = fresh();
    struct wish older = {fresh(), AWAIT_EXCLUSIVE, 0, 2}, younger = {fresh(), AWAIT_EXCLUSIVE, 1, 1};
    CHECK(lock(file, EXCLUSIVE, 0, 1) && lock(file, EXCLUSIVE, 1, 1));
    given(CreateThread(NULL, 0, await_and_keep, &older, 0, NULL));
    while (!count_waiters(6)) Sleep(10);
    HANDLE thread = given(CreateThread(NULL, 0, await_and_keep, &younger, 0, NULL));
    while (count_waiters(1) < 2) Sleep(1);
    CHECK(unlock(file, 1, 1));
    while (WaitForSingleObject(thread, 1) == WAIT_TIMEOUT) {
        FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 1, 1));
        if (failures || count_waiters(5) == 2) return FALSE;
    }
    return TRUE;
}

CASE(an_unlock_leaves_the_range_to_a_waiter_though_an_older_one_is_blocked) {
    CHECK(holds_in_one_of_three_tries(takes_its_range_while_it_is_young));
}

static BOOL refuses_nobody_while_it_stays_behind(void) {
    alarm(100);
    make_file();
    HANDLE file = fresh(), other = fresh();
    struct wish younger = {fresh(), AWAIT_EXCLUSIVE, 1, 2};
    CHECK(lock(file, EXCLUSIVE, 0, 1) && lock(other, EXCLUSIVE, 2, 1));
    pid_t older = start_waiter(AWAIT_EXCLUSIVE, 0, 2);
    while (!count_waiters_in(older, 7)) Sleep(20);
    given(CreateThread(NULL, 0, await_and_keep, &younger, 0, NULL));
    while (!count_waiters(1)) Sleep(1);
    CHECK(unlock(other, 2, 1));
    while (count_waiters(1)) Sleep(1);
    BOOL is_granted = lock(other, EXCLUSIVE, 2, 1);
    kill_and_reap(older);
    if (!is_granted) return FALSE;
    /* Now it has a lock to wait for again. */
    while (!count_waiters(3)) Sleep(1);
    return unlock(other, 2, 1) && !lock(other, EXCLUSIVE, 2, 1);
}

static void overtake_one_that_is_stopped(void) {
    make_file();
    CHECK(lock(fresh(), EXCLUSIVE, 0, 1));
    pid_t older = start_waiter(AWAIT_EXCLUSIVE, 0, 2);
    while (!count_waiters_in(older, 7)) Sleep(20);
    CHECK(!kill(older, SIGSTOP) && lock(fresh(), AWAIT_EXCLUSIVE, 1, 1));
    kill_and_reap(older);
}

static DWORD WINAPI update_record(void *record) {
    for (HANDLE file = fresh(); lock(file, AWAIT_EXCLUSIVE, (size_t)record, 1); unlock(file, (size_t)record, 1)) Sleep(20);
    return 0;
}

/* Each unlock leaves a record to its other writer, so they are never all free. */
static void outwait_writers_that_take_turns(void) {
    make_file();
    for (size_t writer = 0; writer < 16; writer++) given(CreateThread(NULL, 0, update_record, (void *)(writer / 2), 0, NULL));
    Sleep(200);
    CHECK(lock(fresh(), AWAIT_EXCLUSIVE, EVERYTHING));
}

/* Each part takes seconds, so they run together. */
CASE(a_waiter_that_insists_gets_in_and_keeps_no_range_idle_or_for_ever) {
    if (!fork()) _exit(!holds_in_one_of_three_tries(refuses_nobody_while_it_stays_behind));
    if (!fork()) alarm(100), overtake_one_that_is_stopped(), _exit(failures);
    if (!fork()) alarm(100), outwait_writers_that_take_turns(), _exit(failures);
    await_children();
}

/* The first lock lasts until the others have had theirs, which Windows grants at once. */
CASE(a_waiter_keeps_no_reader_out_for_ever) {
    alarm(100);
    make_file();
    HANDLE first = fresh(), second = fresh(), third = fresh();
    CHECK(lock(first, SHARED, 0, 2));
    pid_t waiter = start_waiter(AWAIT_EXCLUSIVE, 0, 2);
    Sleep(300);
    CHECK(lock(second, AWAIT_SHARED, 0, 1) && lock(third, AWAIT_SHARED, 0, 1));
    /* Those who are in the way do not stay behind it, or this would outlast the alarm. */
    for (int round = 0; round < 200; round++) {
        HANDLE file = round % 2 ? first : third;
        CHECK(lock(file, AWAIT_SHARED, 1, 1) && unlock(file, 1, 1));
    }
    kill_and_reap(waiter);
}
