/* Locks on ranges of a file: whom they exclude, among processes and for each way to have a handle. */
#include "ranges.h"

static HANDLE borrowed(int mode) {
    return given((HANDLE)_get_osfhandle(open(path, mode)));
}

CASE(a_forked_child_has_none_of_its_parents_locks) {
    make_file();
    HANDLE handles[] = {fresh(), borrowed(O_RDWR)};
    for (int way = 0; way < 2; way++) {
        CHECK(lock(handles[way], EXCLUSIVE, 0, 1) && lock(handles[way], SHARED, 1, 1));
        if (!fork()) {
            FAILS(ERROR_LOCK_VIOLATION, transfer(handles[way], TRUE, 0));
            FAILS(ERROR_LOCK_VIOLATION, lock(handles[way], EXCLUSIVE, 0, 1));
            FAILS(ERROR_LOCK_VIOLATION, lock(handles[way], SHARED, 0, 1));
            FAILS(ERROR_NOT_LOCKED, unlock(handles[way], 0, 1));
            CHECK(lock(handles[way], SHARED, 1, 1) && unlock(handles[way], 1, 1) && lock(handles[way], EXCLUSIVE, 2, 1));
            _exit(failures);
        }
        await_children();
        CHECK(!is_free(SHARED, 0, 1) && !is_free(EXCLUSIVE, 1, 1) && is_free(EXCLUSIVE, 2, 1));
        CHECK(CloseHandle(handles[way]));
    }
}

CASE(a_child_that_does_nothing_keeps_no_lock_alive) {
    int ready[2], end[2];
    char byte;
    make_file();
    CHECK(!pipe(ready) && !pipe(end));
    pid_t holder = fork();
    if (!holder) {
        HANDLE closed = fresh();
        CHECK(lock(closed, EXCLUSIVE, 0, 1) && lock(fresh(), EXCLUSIVE, 1, 1) && !close(end[1]));
        if (!fork()) _exit(write(ready[1], "x", 1) + read(end[0], &byte, 1));
        CHECK(CloseHandle(closed) && write(ready[1], "x", 1) == 1);
        pause();
    }
    CHECK(read(ready[0], &byte, 1) == 1 && read(ready[0], &byte, 1) == 1);
    CHECK(is_free(EXCLUSIVE, 0, 1) && !is_free(EXCLUSIVE, 1, 1));
    kill_and_reap(holder);
    CHECK(is_free(EXCLUSIVE, 1, 1));
}

static volatile LONG stop;

static DWORD WINAPI lock_in_a_loop(void *file) {
    while (!stop) CHECK(lock(file, EXCLUSIVE, 0, 1) && unlock(file, 0, 1));
    return 0;
}

CASE(a_child_forked_amid_a_lock_can_lock) {
    make_file();
    HANDLE file = fresh(), thread = given(CreateThread(NULL, 0, lock_in_a_loop, file, 0, NULL));
    for (int round = 0; round < 30 / stride(); round++) {
        if (!fork()) alarm(60), _exit(!lock(file, EXCLUSIVE, 1, 1));
        await_children();
    }
    stop = 1;
    EQUAL(WaitForSingleObject(thread, INFINITE), WAIT_OBJECT_0);
}

CASE(a_lock_through_a_descriptor_lasts_until_that_is_closed) {
    const int modes[] = {O_RDWR, O_RDONLY, O_WRONLY | O_APPEND};
    make_file();
    for (int index = 0; index < 6; index++) {
        int fd = open(path, modes[index / 2]);
        HANDLE file = (HANDLE)_get_osfhandle(fd);
        /* The number and the file are those of the last round, but the lock is gone. */
        FAILS(ERROR_NOT_LOCKED, unlock(file, EVERYTHING));
        CHECK(lock(file, EXCLUSIVE, EVERYTHING) && transfer(file, modes[index / 2] != O_RDONLY, 0));
        FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 0, 1));
        CHECK(!is_free(SHARED, 0, 1) && !close(fd) && is_free(EXCLUSIVE, EVERYTHING));
    }
}

CASE(a_child_that_closes_an_inherited_descriptor_is_not_refused_by_its_lock) {
    make_file();
    int fd = open(path, O_RDWR);
    if (!fork()) _exit(!(lock((HANDLE)_get_osfhandle(fd), EXCLUSIVE, 0, 1) && !close(fd) && lock(fresh(), EXCLUSIVE, 0, 1)));
    await_children();
}

CASE(siblings_exclude_each_other_through_a_descriptor_that_their_parent_has_closed) {
    volatile LONG *winners = shared_words();
    make_file();
    for (int round = 0; round < 100 / stride(); round++) {
        HANDLE file = borrowed(O_RDWR);
        for (int sibling = 0; sibling < 2; sibling++) {
            if (!fork()) meet(3), InterlockedAdd(&winners[round], lock(file, EXCLUSIVE, 0, 1)), meet(3), _exit(0);
        }
        CHECK(CloseHandle(file));
        meet(3), meet(3), await_children();
        EQUAL(winners[round], 1);
    }
}

CASE(a_wait_leaves_the_programs_own_fcntl_locks) {
    struct flock classic = {.l_type = F_WRLCK, .l_start = 50, .l_len = 1};
    volatile LONG *is_locked = shared_words();
    make_file();
    HANDLE file = fresh();
    if (!fork()) *is_locked = lock(file, EXCLUSIVE, 0, 1), Sleep(100), _exit(0);
    while (!*is_locked) Sleep(1);
    CHECK(!fcntl(open(path, O_RDWR), F_SETLK, &classic) && lock(file, AWAIT_EXCLUSIVE, 0, 1) && !is_free(EXCLUSIVE, 50, 1));
}

CASE(a_file_that_may_only_be_read_can_be_locked_exclusively) {
    make_file();
    CHECK(!chmod(path, 0444) && !chmod(".", 0755));
    become_nobody();
    HANDLE first = given(open_file(path, GENERIC_READ, OPEN_EXISTING)), second = given(open_file(path, GENERIC_READ, OPEN_EXISTING));
    CHECK(lock(first, EXCLUSIVE, 0, 10) && transfer(first, FALSE, 9) && transfer(second, FALSE, 10));
    FAILS(ERROR_LOCK_VIOLATION, lock(second, EXCLUSIVE, 9, 2));
    FAILS(ERROR_LOCK_VIOLATION, lock(second, SHARED, EVERYTHING));
    FAILS(ERROR_LOCK_VIOLATION, transfer(second, FALSE, 9));
    CHECK(unlock(first, 0, 10) && lock(second, SHARED, 0, 1));
    FAILS(ERROR_LOCK_VIOLATION, lock(first, EXCLUSIVE, 0, 10));
}

/* The reader locks so often that it seldom looks for the other's mark. */
CASE(a_busy_reader_never_shares_a_range_with_an_exclusive_lock_that_needs_a_mark) {
    volatile LONG *words = shared_words(), *is_exclusive = words, *is_shared = words + 1, *is_over = words + 2;
    make_file();
    CHECK(!chmod(path, 0444) && !chmod(".", 0755));
    become_nobody();
    BOOL is_reader = !fork();
    HANDLE file = given(open_file(path, GENERIC_READ, OPEN_EXISTING));
    for (int rounds = 0; is_reader ? !*is_over : rounds < 300 / stride(); rounds++) {
        if (!is_reader) usleep(300);
        if (!lock(file, is_reader ? SHARED : EXCLUSIVE, 0, 1)) continue;
        InterlockedExchange(is_reader ? is_shared : is_exclusive, 1);
        for (int looks = is_reader ? 1 : 50000; looks && !failures; looks--) CHECK(!*(is_reader ? is_exclusive : is_shared));
        InterlockedExchange(is_reader ? is_shared : is_exclusive, 0);
        CHECK(unlock(file, 0, 1));
        for (volatile int pause = 0; pause < 20000; pause++) {}
    }
    if (is_reader) _exit(failures);
    *is_over = 1;
    await_children();
}

CASE(only_a_file_on_a_disk_can_be_locked) {
    int ends[2];
    CHECK(!pipe(ends));
    FAILS(ERROR_INVALID_FUNCTION, lock((HANDLE)_get_osfhandle(ends[0]), EXCLUSIVE, 0, 1));
    FAILS(ERROR_INVALID_FUNCTION, lock(given(open_file("NUL", GENERIC_WRITE, OPEN_EXISTING)), EXCLUSIVE, 0, 1));
}

CASE(a_lock_of_the_c_library_on_the_whole_file_is_one_lock_among_others) {
    struct flock whole = {.l_type = F_RDLCK};
    make_file();
    HANDLE file = fresh(), reader = borrowed(O_RDONLY);
    int fd = open(path, O_RDWR);
    CHECK(!fcntl(fd, F_SETLK, &whole) && lock(file, SHARED, EVERYTHING) && unlock(file, EVERYTHING) && transfer(file, TRUE, 0));
    FAILS(ERROR_LOCK_VIOLATION, lock(file, EXCLUSIVE, 0, 1));
    FAILS(ERROR_LOCK_VIOLATION, lock(reader, EXCLUSIVE, 0, 1));
    whole.l_type = F_WRLCK;
    CHECK(!fcntl(fd, F_SETLK, &whole) && transfer(file, FALSE, 0));
    FAILS(ERROR_LOCK_VIOLATION, lock(file, SHARED, 0, 1));
}

CASE(marks_of_another_version_are_refused) {
    struct flock sign = {.l_type = F_RDLCK, .l_start = (0x5A5ALL << 48) + 1, .l_len = 1};
    make_file();
    CHECK(!fcntl(open(path, O_RDONLY), F_OFD_SETLK, &sign));
    FAILS(ERROR_REVISION_MISMATCH, lock(fresh(), SHARED, 0, 1));
}

/* The model: a list of locks, with Windows' rules. */
enum { HANDLES = 5, FIRST_READ_ONLY = 3, MOST = 12 };
static struct held { int owner, is_exclusive; ULONGLONG start, len; } held[MOST];
static int held_count;

enum use { LOCK_SHARED, LOCK_EXCLUSIVE, READING, WRITING };

static BOOL model_allows(int owner, enum use use, ULONGLONG start, ULONGLONG len) {
    for (struct held *it = held; it < held + held_count; it++) {
        if (it->start >= start + len || start >= it->start + it->len) continue;
        if (use == LOCK_EXCLUSIVE || (it->is_exclusive ? it->owner != owner : use == WRITING)) return FALSE;
    }
    return TRUE;
}

static BOOL model_unlocks(int owner, ULONGLONG start, ULONGLONG len) {
    for (int is_exclusive = 1; is_exclusive >= 0; is_exclusive--) {
        for (struct held *it = held; it < held + held_count; it++) {
            if (it->owner != owner || it->is_exclusive != is_exclusive || it->start != start || it->len != len) continue;
            *it = held[--held_count];
            return TRUE;
        }
    }
    return FALSE;
}

CASE(random_locks_and_transfers_agree_with_a_model) {
    const ULONGLONG ends[] = {0, 1, 2, 3, 5, 8, 1ULL << 30, 1ULL << 50, 1ULL << 62, 0x5A5AULL << 48, 0x5A9BULL << 48, 0x7FFFULL << 48, ~0ULL};
    enum { ENDS = sizeof ends / sizeof *ends };
    make_file();
    HANDLE handles[HANDLES] = {fresh(), fresh(), borrowed(O_RDWR), borrowed(O_RDONLY), borrowed(O_RDONLY)};
    srand(24);
    for (int step = 0; step < 20000 / stride() && !failures; step++) {
        int owner = rand() % HANDLES, action = rand() % 6, among = rand() % 4 ? 6 : ENDS;
        ULONGLONG one = ends[rand() % among], two = ends[rand() % among], start = one < two ? one : two, len = one + two - 2 * start;
        /* Without write access, an exclusive lock with an edge beyond 16 TiB may count for all that lies there. */
        BOOL is_inexact = action == LOCK_EXCLUSIVE && owner >= FIRST_READ_ONLY && (start + len == ~0ULL ? start : start + len) >> 44;
        if (action <= LOCK_EXCLUSIVE && held_count < MOST && len && !is_inexact) {
            BOOL expected = model_allows(owner, action, start, len);
            EQUAL(lock(handles[owner], action ? EXCLUSIVE : SHARED, start, len), expected);
            if (expected) held[held_count++] = (struct held){owner, action, start, len};
        } else if (action == READING || (action == WRITING && owner < FIRST_READ_ONLY)) {
            start = rand() % 10;
            EQUAL(transfer(handles[owner], action == WRITING, start), model_allows(owner, action, start, 1));
        } else {
            if (held_count && action == 4) {
                struct held *it = &held[rand() % held_count];
                owner = it->owner, start = it->start, len = it->len;
            }
            EQUAL(unlock(handles[owner], start, len), model_unlocks(owner, start, len));
        }
        if (failures) printf("step %d: action %d by %d on %#llx, %#llx\n", step, action, owner, start, len);
    }
}

CASE(every_offset_can_be_locked) {
    make_file();
    HANDLE file = fresh(), other = fresh();
    for (ULONGLONG top = 0; top <= 0xFFFF; top += top >> 8 == 0x5A ? 1 : 15) {
        ULONGLONG offset = top << 48 | 9;
        CHECK(lock(file, EXCLUSIVE, offset, 1) && !lock(other, SHARED, offset, 1) && !lock(other, SHARED, 0, offset + 1) && unlock(file, offset, 1));
    }
}

CASE(of_processes_that_try_together_exactly_one_gets_the_lock) {
    enum { RIVALS = 3, ROUNDS = 300 };
    volatile LONG *winners = shared_words();
    make_file();
    HANDLE inherited = borrowed(O_RDWR);
    for (int rival = 0; rival < RIVALS; rival++) {
        if (fork()) continue;
        HANDLE ways[] = {borrowed(O_RDONLY), inherited, rival ? borrowed(O_RDONLY) : fresh()};
        for (int round = 0; round < ROUNDS / stride(); round++) {
            meet(RIVALS);
            BOOL won = lock(ways[round % 3], rival || round % 2 ? EXCLUSIVE : SHARED, 0, 1);
            InterlockedAdd(&winners[round], won);
            meet(RIVALS);
            if (won) CHECK(unlock(ways[round % 3], 0, 1));
        }
        _exit(failures);
    }
    await_children();
    for (int round = 0; round < ROUNDS / stride(); round++) EQUAL(winners[round], 1);
}
