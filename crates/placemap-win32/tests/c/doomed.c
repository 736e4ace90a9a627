/* Files that are deleted on close, among processes that may be killed. */
#include <errno.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>

#include "openers.h"

CASE(the_next_open_finds_a_killed_holders_doomed_file_gone) {
    for (DWORD disposition = CREATE_NEW; disposition <= TRUNCATE_EXISTING; disposition++) {
        make_file();
        if (!has_attributes()) return;
        pid_t holder = start_holder(disposition % 2 ? GENERIC_WRITE : GENERIC_READ, SHARE_ALL, FILE_FLAG_DELETE_ON_CLOSE);
        CHECK(!try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING) && length_of(path) == 8);
        kill_and_reap(holder);
        BOOL needs_it = disposition == OPEN_EXISTING || disposition == TRUNCATE_EXISTING;
        SetLastError(0xDEAD);
        HANDLE file = CreateFileA(path, BOTH, 0, NULL, disposition, 0, NULL);
        EQUAL(GetLastError(), needs_it ? ERROR_FILE_NOT_FOUND : 0);
        if (!needs_it) CHECK(CloseHandle(file) && !try_open(path, BOTH, 0, OPEN_EXISTING));
        EQUAL(length_of(path), needs_it ? -1 : 0);
    }
}

CASE(a_question_for_its_attributes_finds_it_gone_too) {
    char link[400];
    for (int by_a_link = 0; by_a_link < 2; by_a_link++) {
        make_file();
        if (!has_attributes()) return;
        CHECK(!symlink(path, strcpy(link, unique(""))));
        pid_t holder = start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE);
        EQUAL(GetFileAttributesA(path), FILE_ATTRIBUTE_ARCHIVE);
        kill_and_reap(holder);
        if (by_a_link) GetFileAttributesA(link);
        else FAILS_AS(INVALID_FILE_ATTRIBUTES, ERROR_FILE_NOT_FOUND, GetFileAttributesA(path));
        EQUAL(length_of(path), -1);
    }
}

/* What the holders do to a doomed file, which starts with 8 bytes. */
enum deed { NOTHING, WRITES, APPENDS, WRITES_OFTEN, SHRINKS, GROWS, SETS_TIME, MAPS, MAPS_MORE, MAPS_AND_WRITES_OFTEN, USES_A_LATER_HANDLE, CUTS_BY_A_LATER_HANDLE, USES_AN_EARLIER_HANDLE, USES_AN_EARLIER_VIEW, DEEDS };

static void hold_doomed(enum deed deed, void (*before_the_deed)(void)) {
    DWORD done;
    OVERLAPPED at_the_end = {.Offset = 0xFFFFFFFF, .OffsetHigh = 0xFFFFFFFF};
    HANDLE earlier = open_file(path, deed >= USES_AN_EARLIER_HANDLE ? BOTH : GENERIC_READ, OPEN_EXISTING);
    HANDLE section = deed == USES_AN_EARLIER_VIEW ? try_section(earlier, PAGE_READWRITE, 0) : NULL;
    if (deed != USES_AN_EARLIER_HANDLE) CloseHandle(earlier);
    HANDLE file = given(CreateFileA(path, BOTH, SHARE_ALL, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    before_the_deed();
    if (deed == WRITES) WriteFile(file, "x", 1, &done, NULL);
    if (deed == APPENDS) WriteFile(file, "x", 1, &done, &at_the_end);
    if (deed == SHRINKS || deed == GROWS) resize(file, deed == GROWS ? 30 : 3);
    if (deed == SETS_TIME) SetFileTime(file, NULL, NULL, &(FILETIME){0, 0x2000000});
    if (deed == MAPS || deed == MAPS_MORE || deed == MAPS_AND_WRITES_OFTEN) section = given(try_section(file, PAGE_READWRITE, deed == MAPS ? 0 : 30));
    for (int count = 0; count < 2000 && (deed == WRITES_OFTEN || deed == MAPS_AND_WRITES_OFTEN || deed == CUTS_BY_A_LATER_HANDLE); count++) WriteFile(file, "x", 1, &done, NULL);
    if (deed == CUTS_BY_A_LATER_HANDLE) resize(open_file(path, BOTH, OPEN_EXISTING), 3), WriteFile(file, "x", 1, &done, &at_the_end), resize(file, 2);
    if (deed == USES_A_LATER_HANDLE) WriteFile(open_file(path, BOTH, CREATE_ALWAYS), "xx", 2, &done, NULL);
    if (deed == USES_AN_EARLIER_HANDLE) WriteFile(earlier, "x", 1, &done, &at_the_end);
    if (section) Sleep(30), *view_of(section, FILE_MAP_WRITE) = 1;
}

static void let_the_clock_tick(void) {
    Sleep(20);
}

CASE(a_doomed_file_goes_with_its_holders_changes_and_stays_with_a_later_programs) {
    enum { NOBODY, REWRITES, ADDS, KEEPS_THE_LENGTH, KEEPS_LENGTH_AND_TIME, SEQUELS };
    for (int round = 0; round < DEEDS * SEQUELS; round++) {
        enum deed deed = round / SEQUELS;
        int sequel = round % SEQUELS;
        /* A store through a view and such a change look the same. */
        BOOL is_mapped = deed == MAPS || deed == MAPS_MORE || deed == MAPS_AND_WRITES_OFTEN || deed == USES_AN_EARLIER_VIEW;
        BOOL keeps_the_length = sequel >= KEEPS_THE_LENGTH;
        struct stat before;
        if (is_mapped && keeps_the_length) continue;
        /* That one takes a second. */
        if (sequel == KEEPS_LENGTH_AND_TIME && deed != SETS_TIME) continue;
        make_file();
        if (!has_attributes()) return;
        pid_t holder = fork();
        if (!holder) hold_doomed(deed, let_the_clock_tick), raise(SIGKILL);
        EQUAL(waitpid(holder, NULL, 0), holder);
        CHECK(!stat(path, &before));
        if (keeps_the_length || (sequel == ADDS && deed == WRITES_OFTEN)) Sleep(sequel == KEEPS_LENGTH_AND_TIME ? 1050 : deed == WRITES_OFTEN ? 50 : 20);
        if (sequel != NOBODY) {
            FILE *stream = fopen(path, sequel == ADDS ? "a" : keeps_the_length ? "r+" : "w");
            CHECK(fputs(keeps_the_length ? "m" : "mine", stream) >= 0 && !fclose(stream));
        }
        /* As `cp -p` does. */
        if (sequel == KEEPS_LENGTH_AND_TIME) CHECK(!utimensat(AT_FDCWD, path, (struct timespec[]){before.st_atim, before.st_mtim}, 0));
        long left = sequel == NOBODY ? -1 : length_of(path);
        for (int twice = 0; twice < 2; twice++) EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), sequel == NOBODY ? ERROR_FILE_NOT_FOUND : 0);
        EQUAL(length_of(path), left);
        if (failures) return (void)printf("deed %d, sequel %d\n", deed, sequel);
    }
}

CASE(what_a_program_writes_through_a_doomed_files_descriptor_stays) {
    make_file();
    if (!fork()) {
        HANDLE file = given(CreateFileA(path, BOTH, 0, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
        _exit(pwrite(PlacemapGetDescriptor(file), "x", 1, 8) != 1);
    }
    await_children();
    CHECK(!try_open(path, BOTH, 0, OPEN_EXISTING) && length_of(path) == 9);
}

/* Runs `deed` in a child with a doomed handle, whose id has that remainder, and kills it. */
static void die_after(void (*deed)(HANDLE), int remainder) {
    for (BOOL is_done = FALSE; !is_done;) {
        pid_t child = fork();
        if (!child && getpid() % 8 == remainder) deed(given(CreateFileA(path, BOTH, SHARE_ALL, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL)));
        if (!child) raise(SIGKILL);
        is_done = waitpid(child, NULL, 0) % 8 == remainder;
    }
}

static void write_often(HANDLE file) {
    DWORD done;
    for (int count = 0; count < 2000; count++) WriteFile(file, "x", 1, &done, NULL);
}

static void write_once(HANDLE file) {
    DWORD done;
    WriteFile(file, "x", 1, &done, NULL);
}

/* A holder whose id has that remainder maps the file. When it is continued, it stores and stops again. */
static pid_t start_doomed_mapper(int remainder) {
    for (;;) {
        pid_t child = fork();
        if (!child && getpid() % 8 == remainder) {
            HANDLE file = given(CreateFileA(path, BOTH, SHARE_ALL, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
            char *view = view_of(given(try_section(file, PAGE_READWRITE, 0)), FILE_MAP_WRITE);
            raise(SIGSTOP), *view = 1, raise(SIGSTOP);
        }
        if (!child) _exit(0);
        if (waitpid(child, NULL, WUNTRACED) % 8 == remainder) return child;
    }
}

CASE(a_mapper_and_a_busy_writer_together_excuse_no_later_append) {
    make_file();
    if (!has_attributes()) return;
    pid_t mapper = start_doomed_mapper(1);
    die_after(write_often, 2);
    kill_and_reap(mapper);
    Sleep(60);
    FILE *stream = fopen(path, "a");
    CHECK(fputs("mine", stream) >= 0 && !fclose(stream) && !try_open(path, BOTH, 0, OPEN_EXISTING));
}

static void store_after(void (*deed)(HANDLE), int remainder) {
    make_file();
    if (!has_attributes()) return;
    pid_t mapper = start_doomed_mapper(1);
    die_after(deed, remainder);
    Sleep(80);
    CHECK(!kill(mapper, SIGCONT) && waitpid(mapper, NULL, WUNTRACED) == mapper);
    kill_and_reap(mapper);
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_FILE_NOT_FOUND);
}

CASE(a_mappers_store_is_excused_after_another_has_taken_its_record) {
    store_after(write_once, 1);
}

CASE(a_mappers_store_is_excused_after_a_busy_writer) {
    store_after(write_often, 2);
}

CASE(a_length_that_a_mapped_file_once_had_excuses_no_rewrite) {
    make_file();
    if (!has_attributes()) return;
    pid_t mapper = start_doomed_mapper(1);
    Sleep(80);
    die_after(write_often, 2);
    kill_and_reap(mapper);
    FILE *stream = fopen(path, "w");
    CHECK(fputs("also 8 b", stream) >= 0 && !fclose(stream) && !try_open(path, BOTH, 0, OPEN_EXISTING));
}

CASE(a_successor_that_cannot_see_the_holders_keeps_what_it_writes) {
    DWORD done;
    CHECK(!mkdir(strcpy(path, unique("")), 0700) && !chdir(path));
    make_file();
    if (!has_attributes()) return;
    CHECK(!chmod(path, 0666));
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    CHECK(!chmod(".", 0311));
    if (!fork()) become_nobody(), _exit(!WriteFile(open_file(path, BOTH, CREATE_ALWAYS), "new", 3, &done, NULL));
    await_children();
    CHECK(!chmod(".", 0700) && !try_open(path, BOTH, 0, OPEN_EXISTING) && length_of(path) == 3);
}

static HANDLE busy_file;
static volatile int handled;

static void write_in_a_handler(int number) {
    (void)number;
    write_once(busy_file), handled++;
}

static DWORD WINAPI write_until_handled(void *unused) {
    while (handled < 200 / stride()) write_once(busy_file);
    return unused != NULL;
}

/* If each of them waited a second for the write that it has interrupted, the alarm would come. */
CASE(a_handler_and_a_child_write_to_a_doomed_file_amid_a_write) {
    alarm(50);
    busy_file = given(CreateFileA(unique(""), BOTH, 0, NULL, CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    HANDLE writer = given(CreateThread(NULL, 0, write_until_handled, NULL, 0, NULL));
    signal(SIGUSR1, write_in_a_handler);
    for (int round = 0; round < 200 / stride(); round++) {
        if (!fork()) write_once(busy_file), _exit(0);
        await_children();
        CHECK(!syscall(SYS_tgkill, getpid(), GetThreadId(writer), SIGUSR1));
        while (handled == round) usleep(100);
    }
    CHECK(!WaitForSingleObject(writer, INFINITE) && CloseHandle(busy_file));
}

static DWORD piece;

static DWORD WINAPI append_for_ever(void *file) {
    static char bytes[1 << 18];
    OVERLAPPED at_the_end = {.Offset = 0xFFFFFFFF, .OffsetHigh = 0xFFFFFFFF};
    for (DWORD done; WriteFile(file, bytes, piece, &done, &at_the_end);) continue;
    return 0;
}

CASE(a_doomed_file_goes_with_threads_and_processes_that_are_killed_as_they_write) {
    for (int round = 0, repeats = 0; round < 36 / stride(); round++) {
        pid_t holders[2];
        int count = 1 + round % 2;
        piece = round % 3 == 2 ? 1 << 18 : 1;
        make_file();
        if (!has_attributes()) return;
        for (int index = 0; index < count; index++) {
            if ((holders[index] = fork())) continue;
            HANDLE file = given(CreateFileA(path, BOTH, SHARE_ALL, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
            for (int thread = 0; thread < 6 / count; thread++) given(CreateThread(NULL, 0, append_for_ever, file, 0, NULL));
            pause();
        }
        while (length_of(path) < 9 + (piece == 1 ? round * round * 5 : round * (long)piece)) continue;
        for (int index = 0; index < count; index++) CHECK(!kill(holders[index], SIGKILL));
        while (wait(NULL) > 0) continue;
        DWORD error = try_open(path, BOTH, 0, OPEN_EXISTING);
        /* A write that has waited in the kernel for longer than its record allows keeps the file. */
        if (!error && repeats++ < 2 + stride() / 2) round--;
        else EQUAL(error, ERROR_FILE_NOT_FOUND);
        if (failures) return (void)printf("round %d\n", round);
    }
}

CASE(only_the_doomed_name_of_the_very_file_goes) {
    char note[600], other[400];
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    ssize_t len = getxattr(path, "user.placemap.doomed", note, sizeof note);
    CHECK(len > 0 && !link(path, strcpy(other, unique(""))) && !try_open(other, BOTH, 0, OPEN_EXISTING));
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_FILE_NOT_FOUND);
    CHECK(!rename(other, path) && !try_open(path, BOTH, 0, OPEN_EXISTING) && length_of(path) == 8);

    /* A backup comes back with its attributes, and may get the same inode. */
    Sleep(30);
    CHECK(!unlink(path) && !close(creat(path, 0666)) && !setxattr(path, "user.placemap.doomed", note, len, 0));
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), 0);
    CHECK(!setxattr(path, "user.placemap.doomed", "2:", 2, 0));
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_REVISION_MISMATCH);
}

CASE(nobody_dooms_a_file_that_they_may_not_delete) {
    CHECK(!mkdir(strcpy(path, unique("")), 0755) && !chdir(path));
    make_file();
    CHECK(!chmod(path, 0666) && !chmod(".", 0555));
    if (!fork()) {
        become_nobody();
        FAILS_AS(INVALID_HANDLE_VALUE, ERROR_ACCESS_DENIED, CreateFileA(path, BOTH, 0, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
        _exit(failures);
    }
    await_children();
    CHECK(!chmod(".", 0755) && !try_open(path, BOTH, 0, OPEN_EXISTING));
}

CASE(a_doomed_file_takes_other_programs_locks_and_goes_from_a_moved_folder) {
    struct flock whole = {.l_type = F_WRLCK};
    char folder[400], moved[500];
    CHECK(!mkdir(strcpy(folder, unique("")), 0755));
    strcat(strcpy(path, folder), "/file");
    HANDLE file = given(CreateFileA(path, BOTH, 0, NULL, CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    CHECK(!fcntl(open(path, O_RDWR), F_OFD_SETLK, &whole));
    EQUAL(try_open(path, BOTH, 0, OPEN_ALWAYS), ERROR_SHARING_VIOLATION);
    CHECK(!rename(folder, strcpy(moved, unique(""))) && CloseHandle(file) && !rmdir(moved));
}

/* The second half of the next case, in a new program. */
CASE(an_heir_writes_through_its_handle) {
    const char *value = getenv("INHERITED_FILE");
    DWORD done;
    if (value) CHECK(WriteFile((HANDLE)strtoul(value, NULL, 10), "more than it had", 16, &done, NULL));
}

CASE(a_doomed_file_goes_with_its_heirs_changes) {
    SECURITY_ATTRIBUTES inherited = {sizeof inherited, NULL, TRUE};
    char value[30];
    make_file();
    if (!has_attributes()) return;
    pid_t heir = fork();
    if (!heir) {
        HANDLE file = given(CreateFileA(path, BOTH, 0, &inherited, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
        CHECK(sprintf(value, "%llu", (ULONGLONG)(ULONG_PTR)file) && !setenv("INHERITED_FILE", value, 1));
        _exit(execl("/proc/self/exe", "heir", "an_heir_writes_through_its_handle", (char *)NULL));
    }
    if (exit_code(heir) == 255) return (void)printf("SKIPPED an heir's changes: no exec here\n");
    CHECK(length_of(path) == 16 && try_open(path, BOTH, 0, OPEN_EXISTING) == ERROR_FILE_NOT_FOUND);
}

static DWORD WINAPI open_and_doom(void *unused) {
    (void)unused;
    for (int round = 0; round < 3000 / stride() && !failures; round++) CHECK(CloseHandle(CreateFileA(path, BOTH, SHARE_ALL, NULL, OPEN_ALWAYS, FILE_FLAG_DELETE_ON_CLOSE, NULL)));
    return 0;
}

/* An open that dropped the other thread's file within its own turn would wait five seconds for itself. */
CASE(threads_that_doom_one_name_never_wait_for_their_own_turn) {
    strcpy(path, unique(""));
    alarm(120);
    HANDLE other = given(CreateThread(NULL, 0, open_and_doom, NULL, 0, NULL));
    CHECK(!open_and_doom(NULL) && !WaitForSingleObject(other, INFINITE));
}

/* Lets a child that has asked to be traced go on to the start or the end of a system call. */
static BOOL step(pid_t child) {
    int status;
    return !ptrace(PTRACE_SYSCALL, child, NULL, NULL) && waitpid(child, &status, 0) == child && WIFSTOPPED(status);
}

static void await_the_tracer(void) {
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) || raise(SIGSTOP)) _exit(0);
}

CASE(a_doomed_file_goes_wherever_in_a_change_its_holder_is_killed) {
    const enum deed deeds[] = {WRITES, APPENDS, SHRINKS, GROWS, SETS_TIME, MAPS_MORE, USES_A_LATER_HANDLE};
    for (size_t index = 0; index < sizeof deeds / sizeof *deeds; index++) {
        int checked = 0;
        for (int stop = 0, is_running = 1; is_running && !failures; stop += stride()) {
            int status;
            make_file();
            if (!has_attributes()) return;
            pid_t holder = fork();
            if (!holder) hold_doomed(deeds[index], await_the_tracer), _exit(0);
            EQUAL(waitpid(holder, &status, 0), holder);
            if (!WIFSTOPPED(status)) return (void)printf("SKIPPED the stops of a change: no ptrace here\n");
            ULONGLONG start = GetTickCount64();
            for (int steps = 0; steps < 2 * stop - 1 && is_running; steps++) is_running = step(holder);
            /* Its last call comes late, as on a busy machine. */
            if (stop && is_running) Sleep(10), is_running = step(holder);
            BOOL writes = deeds[index] == WRITES || deeds[index] == APPENDS || deeds[index] == USES_A_LATER_HANDLE;
            BOOL has_outlasted_its_record = GetTickCount64() - start >= (writes ? 25 : 1000);
            if (is_running) kill_and_reap(holder);
            DWORD error = try_open(path, BOTH, 0, OPEN_EXISTING);
            if (!has_outlasted_its_record) checked++, EQUAL(error, ERROR_FILE_NOT_FOUND);
            if (failures) printf("deed %d at stop %d\n", deeds[index], stop);
        }
        if (checked < 5 / stride() + 1) printf("SKIPPED most kills amid deed %d: its steps are too slow here\n", deeds[index]);
    }
}

static volatile LONG *holders;

/* Takes the lock file, if it can, and gives it up. No other has it meanwhile, and it keeps its name. */
static void use_lock_file(DWORD disposition, DWORD pause) {
    HANDLE file = CreateFileA(path, BOTH, 0, NULL, disposition, FILE_FLAG_DELETE_ON_CLOSE, NULL);
    if (file == INVALID_HANDLE_VALUE) return EQUAL(GetLastError(), disposition == CREATE_NEW ? ERROR_FILE_EXISTS : ERROR_SHARING_VIOLATION);
    EQUAL(InterlockedIncrement(holders), 1);
    Sleep(pause);
    CHECK(!access(path, F_OK));
    InterlockedDecrement(holders);
    CHECK(CloseHandle(file));
}

/*
 * A child uses a lock file that a killed process has left. At each of its system calls it is killed, or it
 * pauses while a rival uses the file too, looks at it, or deletes it.
 */
CASE(a_lock_file_has_one_holder_wherever_another_is_stopped_or_killed) {
    enum { KILL, USE, LOOK, REMOVE };
    holders = shared_words();
    make_file();
    if (!has_attributes()) return;
    for (int action = KILL; action <= REMOVE; action++) {
        for (int stop = 0, is_running = 1; is_running && !failures; stop += stride()) {
            int status;
            make_file();
            kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
            pid_t child = fork(), rival = 0;
            if (!child) await_the_tracer(), use_lock_file(CREATE_NEW, 0), holders[1] += failures, _exit(0);
            EQUAL(waitpid(child, &status, 0), child);
            if (!WIFSTOPPED(status)) return (void)printf("SKIPPED the stops of a lock file: no ptrace here\n");
            for (int steps = 0; steps < 2 * stop && is_running; steps++) is_running = step(child);
            if (action == KILL && is_running) kill_and_reap(child), *holders = 0;
            if (action != KILL && !(rival = fork())) {
                if (action == USE) use_lock_file(OPEN_ALWAYS, 10);
                if (action == LOOK) CreateFileA(path, GENERIC_READ, SHARE_ALL, NULL, OPEN_EXISTING, 0, NULL), Sleep(10);
                if (action == REMOVE) DeleteFileA(path);
                _exit(failures);
            }
            Sleep(rival ? 5 : 0);
            while (rival && is_running && step(child)) continue;
            await_children();
            CHECK(!holders[1] && try_open(path, BOTH, 0, OPEN_EXISTING) == ERROR_FILE_NOT_FOUND);
            if (failures) printf("action %d at stop %d\n", action, stop);
        }
    }
}

/* The holder shares nothing, so the successor gets in only after its death, and then has a new file. */
CASE(a_successor_keeps_its_file_wherever_in_its_open_the_holder_dies) {
    volatile LONG *has_written = shared_words();
    for (int stop = 0, is_running = 1; is_running && !failures; stop += stride()) {
        int status;
        DWORD done;
        make_file();
        if (!has_attributes()) return;
        pid_t holder = start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE), successor = fork();
        if (!successor) {
            await_the_tracer();
            HANDLE file = CreateFileA(path, BOTH, 0, NULL, OPEN_ALWAYS, 0, NULL);
            *has_written = WriteFile(file, "new", 3, &done, NULL), _exit(0);
        }
        EQUAL(waitpid(successor, &status, 0), successor);
        if (!WIFSTOPPED(status)) return kill_and_reap(holder), (void)printf("SKIPPED the stops of a successor: no ptrace here\n");
        for (int steps = 0; steps < 2 * stop && is_running; steps++) is_running = step(successor);
        kill_and_reap(holder);
        while (is_running && step(successor)) continue;
        EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), *has_written ? 0 : ERROR_FILE_NOT_FOUND);
        EQUAL(length_of(path), *has_written ? 3 : -1);
        if (failures) printf("at stop %d\n", stop);
    }
}

/* It would wait five seconds for each stop within the opener's turn, until the alarm. */
CASE(a_question_for_the_attributes_of_a_held_file_waits_for_no_opener) {
    int status;
    make_file();
    if (!has_attributes()) return;
    pid_t holder = start_holder(BOTH, SHARE_ALL, FILE_FLAG_DELETE_ON_CLOSE), opener = fork();
    if (!opener) await_the_tracer(), try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING), _exit(0);
    EQUAL(waitpid(opener, &status, 0), opener);
    if (!WIFSTOPPED(status)) printf("SKIPPED the stops of an opener: no ptrace here\n");
    alarm(50);
    while (WIFSTOPPED(status) && step(opener)) EQUAL(GetFileAttributesA(path), FILE_ATTRIBUTE_ARCHIVE);
    kill_and_reap(holder);
}

CASE(a_longer_file_stays_wherever_in_a_write_the_holder_is_killed) {
    for (int stop = 0, is_running = 1; is_running && !failures; stop += stride()) {
        int status;
        make_file();
        if (!has_attributes()) return;
        pid_t holder = fork();
        if (!holder) hold_doomed(WRITES, await_the_tracer), _exit(0);
        EQUAL(waitpid(holder, &status, 0), holder);
        if (!WIFSTOPPED(status)) return (void)printf("SKIPPED the stops of a write: no ptrace here\n");
        for (int steps = 0; steps < 2 * stop && is_running; steps++) is_running = step(holder);
        if (is_running) kill_and_reap(holder);
        CHECK(!truncate(path, 100) && !try_open(path, BOTH, 0, OPEN_EXISTING));
    }
}

CASE(a_program_keeps_its_file_if_it_opens_that_before_the_last_look_of_a_removal) {
    int losses = 0;
    for (int stop = 0, is_running = 1; is_running && !failures; stop += stride()) {
        int status;
        make_file();
        if (!has_attributes()) return;
        kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
        pid_t remover = fork();
        if (!remover) await_the_tracer(), try_open(path, BOTH, 0, OPEN_EXISTING), _exit(0);
        EQUAL(waitpid(remover, &status, 0), remover);
        if (!WIFSTOPPED(status)) return (void)printf("SKIPPED the stops of a removal: no ptrace here\n");
        for (int steps = 0; steps < 2 * stop && is_running; steps++) is_running = step(remover);
        /* It is refused while the remover has its lease, which it breaks all the same. */
        int fd = open(path, O_WRONLY | O_NONBLOCK);
        BOOL was_there = fd >= 0 || errno == EWOULDBLOCK;
        while (is_running && step(remover)) continue;
        losses += was_there && length_of(path) < 0;
        close(fd);
    }
    /* Only the stop between that look and the removal is left. */
    CHECK(losses <= 1);
}
