/* Sharing modes, among processes that may be killed. */
#include <sys/ptrace.h>
#include <sys/resource.h>

#include "openers.h"

/* The access that each `FILE_SHARE_*` flag allows. */
static DWORD access_for(DWORD uses) {
    return (uses & FILE_SHARE_READ ? GENERIC_READ : 0) | (uses & FILE_SHARE_WRITE ? GENERIC_WRITE : 0) | (uses & FILE_SHARE_DELETE ? DELETE : 0);
}

/* A mode is what a handle uses, and above that what it shares. */
static BOOL model_allows(DWORD one, DWORD other) {
    return !(one & 7) || !(other & 7) || !((one & 7 & ~(other >> 3)) | (other & 7 & ~(one >> 3)));
}

CASE(every_pair_of_modes_agrees_with_a_model_beside_a_third_holder) {
    make_file();
    for (DWORD first = 0; first < 64; first += stride()) {
        DWORD third = first * 37 % 64;
        while (!model_allows(first, third)) third = (third + 1) % 64;
        pid_t holders[] = {start_holder(access_for(first & 7), first >> 3, 0), start_holder(access_for(third & 7), third >> 3, 0)};
        for (DWORD own = 0; own < 64; own++) {
            BOOL is_allowed = model_allows(own, first) && model_allows(own, third);
            EQUAL(try_open(path, access_for(own & 7), own >> 3, OPEN_EXISTING), is_allowed ? 0 : ERROR_SHARING_VIOLATION);
        }
        kill_and_reap(holders[0]), kill_and_reap(holders[1]);
    }
}

CASE(a_refused_process_neither_cuts_nor_deletes) {
    make_file();
    pid_t holder = start_holder(GENERIC_READ, FILE_SHARE_READ, 0);
    EQUAL(try_open(path, GENERIC_READ, SHARE_ALL, CREATE_ALWAYS), ERROR_SHARING_VIOLATION);
    EQUAL(try_open(path, BOTH, SHARE_ALL, TRUNCATE_EXISTING), ERROR_SHARING_VIOLATION);
    FAILS(ERROR_SHARING_VIOLATION, DeleteFileA(path));
    FAILS_AS(INVALID_HANDLE_VALUE, ERROR_SHARING_VIOLATION, CreateFileA(path, GENERIC_READ, SHARE_ALL, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
    kill_and_reap(holder);
    EQUAL(length_of(path), 8);
    /* A handle that has cut the file, and may only read it, is a reader. */
    given(CreateFileA(path, GENERIC_READ, SHARE_ALL, NULL, CREATE_ALWAYS, 0, NULL));
    kill_and_reap(start_holder(GENERIC_READ, FILE_SHARE_READ, 0));
    CHECK(DeleteFileA(path));
}

/* It has a view of the file, and with `closes` no handle. It unmaps that when it is continued. */
static pid_t start_mapper(DWORD share, BOOL closes) {
    pid_t mapper = fork();
    if (!mapper) {
        HANDLE file = given(CreateFileA(path, GENERIC_READ, share, NULL, OPEN_EXISTING, 0, NULL));
        HANDLE section = given(try_section(file, PAGE_READONLY, 0)), second = given(try_section(file, PAGE_READONLY, 0));
        char *view = view_of(section, FILE_MAP_READ);
        if (closes) CloseHandle(file);
        CloseHandle(section), CloseHandle(second);
        /* What a child does with its copy does not matter. */
        if (!fork()) _exit(fork() ? wait(NULL) < 0 : !UnmapViewOfFile(view));
        await_children(), raise(SIGSTOP), UnmapViewOfFile(view), raise(SIGSTOP);
    }
    CHECK(waitpid(mapper, NULL, WUNTRACED) == mapper);
    return mapper;
}

CASE(no_process_cuts_a_file_that_another_maps) {
    for (int way = 0; way < 6; way++) {
        make_file();
        pid_t mapper = start_mapper(way % 3 ? SHARE_ALL : FILE_SHARE_READ, way % 3 != 2);
        HANDLE file = given(open_file(path, BOTH, OPEN_EXISTING));
        EQUAL(try_open(path, BOTH, SHARE_ALL, CREATE_ALWAYS), ERROR_USER_MAPPED_FILE);
        EQUAL(try_open(path, BOTH, SHARE_ALL, TRUNCATE_EXISTING), ERROR_USER_MAPPED_FILE);
        FAILS(ERROR_USER_MAPPED_FILE, resize(file, 1));
        CHECK(length_of(path) == 8 && resize(file, 9));
        if (way < 3) CHECK(!kill(mapper, SIGCONT) && waitpid(mapper, NULL, WUNTRACED) == mapper && resize(file, 2));
        kill_and_reap(mapper);
        CHECK(resize(file, 1) && CloseHandle(file));
    }
}

CASE(a_daemon_cuts_a_file_that_its_parent_had_mapped) {
    volatile LONG *verdict = shared_words();
    make_file();
    if (!fork()) {
        HANDLE file = given(open_file(path, BOTH, OPEN_EXISTING)), section = given(try_section(file, PAGE_READONLY, 0));
        pid_t parent = getpid();
        given(try_section(file_of(1, GENERIC_READ), PAGE_READONLY, 0));
        if (fork()) Sleep(50), _exit(0);
        CloseHandle(section);
        while (getppid() == parent) usleep(100);
        *verdict = resize(file, 1) ? 1 : 2, _exit(0);
    }
    await_children();
    while (!*verdict) usleep(100);
    EQUAL(*verdict, 1);
}

CASE(views_of_many_files_take_few_descriptors) {
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){60, 60}));
    for (int count = 0; count < 200; count++) {
        if (count < 100 && !fork()) _exit(0);
        if (count >= 100) CHECK(!mkdir("d", 0700) && !chdir("d"));
        HANDLE file = file_of(1, GENERIC_READ), section = given(try_section(file, PAGE_READONLY, 0));
        CHECK(view_of(section, FILE_MAP_READ) && CloseHandle(section) && CloseHandle(file));
    }
}

CASE(a_mode_holds_under_every_name_and_for_another_user) {
    char folder[400], hard[500], soft[500], target[500];
    make_file();
    CHECK(!mkdir(strcpy(folder, unique("")), 0755) && !chmod(".", 0755));
    sprintf(hard, "%s/hard", folder), sprintf(soft, "%s/soft", folder), sprintf(target, "../%s", path);
    for (int has_hard_link = 0; has_hard_link < 2; has_hard_link++) {
        const char *other = has_hard_link ? hard : soft;
        CHECK(!(has_hard_link ? link(path, hard) : symlink(target, soft)));
        pid_t holder = start_holder(BOTH, 0, 0), guest = fork();
        if (!guest) become_nobody(), _exit(try_open(other, GENERIC_READ, SHARE_ALL, OPEN_EXISTING));
        EQUAL(exit_code(guest), ERROR_SHARING_VIOLATION);
        kill_and_reap(holder);
    }
}

CASE(a_mode_leaves_the_files_own_locks_to_other_programs) {
    struct flock whole = {.l_type = F_WRLCK};
    make_file();
    pid_t holder = start_holder(BOTH, FILE_SHARE_READ | FILE_SHARE_WRITE, 0);
    CHECK(!fcntl(open(path, O_RDWR), F_OFD_SETLK, &whole));
    EQUAL(try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING), 0);
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_SHARING_VIOLATION);
    kill_and_reap(holder);
}

CASE(a_mode_of_another_version_is_refused) {
    struct flock mark = {.l_type = F_WRLCK};
    make_file();
    CHECK(!mkdir("own", 0700) && !rename(path, "own/file") && !chdir("own") && strcpy(path, "file"));
    pid_t holder = start_holder(GENERIC_READ, SHARE_ALL, 0);
    int folder = open(".", O_RDONLY);
    CHECK(!fcntl(folder, F_OFD_GETLK, &mark) && mark.l_len == 2);
    mark.l_start += 2, mark.l_len = 1, mark.l_pid = 0;
    CHECK(!fcntl(folder, F_OFD_SETLK, &mark));
    EQUAL(try_open(path, GENERIC_READ, SHARE_ALL, OPEN_EXISTING), ERROR_REVISION_MISMATCH);
    kill_and_reap(holder);
}

CASE(a_mode_ends_when_its_opener_closes_and_passes_to_a_daemon) {
    int steps[2], answers[2];
    char byte;
    make_file();
    HANDLE file = given(CreateFileA(path, BOTH, 0, NULL, OPEN_EXISTING, 0, NULL));
    pid_t child = fork();
    if (!child) _exit(!CloseHandle(file) + try_open(path, BOTH, 0, OPEN_EXISTING));
    EQUAL(exit_code(child), ERROR_SHARING_VIOLATION);
    if (!(child = fork())) pause();
    CHECK(CloseHandle(file) && !try_open(path, BOTH, 0, OPEN_EXISTING) && !pipe(steps) && !pipe(answers));
    kill_and_reap(child);

    if (!fork()) {
        file = given(CreateFileA(path, BOTH, 0, NULL, OPEN_EXISTING, 0, NULL));
        if (fork()) exit(0);
        close(steps[1]);
        _exit(read(steps[0], &byte, 1) && CloseHandle(file) && write(answers[1], "x", 1) && read(steps[0], &byte, 1));
    }
    await_children();
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_SHARING_VIOLATION);
    CHECK(write(steps[1], "x", 1) == 1 && read(answers[0], &byte, 1) == 1 && !try_open(path, BOTH, 0, OPEN_EXISTING));
}

CASE(of_processes_that_open_together_exactly_one_succeeds) {
    enum { RIVALS = 3, ROUNDS = 300 };
    volatile LONG *winners = shared_words();
    strcpy(path, unique(""));
    for (int rival = 0; rival < RIVALS; rival++) {
        if (fork()) continue;
        for (int round = 0; round < ROUNDS / stride(); round++) {
            meet(RIVALS);
            HANDLE file = CreateFileA(path, BOTH, 0, NULL, OPEN_ALWAYS, round % 2 ? FILE_FLAG_DELETE_ON_CLOSE : 0, NULL);
            InterlockedAdd(&winners[round], file != INVALID_HANDLE_VALUE);
            meet(RIVALS);
            CloseHandle(file);
        }
        _exit(0);
    }
    await_children();
    for (int round = 0; round < ROUNDS / stride(); round++) EQUAL(winners[round], 1);
}

CASE(a_file_can_be_deleted_with_no_descriptor_free) {
    struct rlimit limit = {16, 16};
    make_file();
    CHECK(!setrlimit(RLIMIT_NOFILE, &limit));
    while (dup(1) >= 0) continue;
    CHECK(DeleteFileA(path));
}

/* The second half of the next case, in a new program. */
CASE(an_heir_closes_its_handle_when_it_is_told_to) {
    const char *value = getenv("INHERITED_FILE");
    if (!value) return;
    raise(SIGSTOP);
    CHECK(CloseHandle((HANDLE)strtoul(value, NULL, 10)));
    raise(SIGSTOP);
}

CASE(a_mode_lasts_until_an_heir_has_closed_its_handle) {
    SECURITY_ATTRIBUTES inherited = {sizeof inherited, NULL, TRUE};
    char value[30];
    int status;
    make_file();
    HANDLE file = given(CreateFileA(path, BOTH, 0, &inherited, OPEN_EXISTING, 0, NULL));
    CHECK(sprintf(value, "%llu", (ULONGLONG)(ULONG_PTR)file) && !setenv("INHERITED_FILE", value, 1));
    pid_t heir = fork();
    if (!heir) _exit(execl("/proc/self/exe", "heir", "an_heir_closes_its_handle_when_it_is_told_to", (char *)NULL));
    EQUAL(waitpid(heir, &status, WUNTRACED), heir);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 255) return (void)printf("SKIPPED an heir's mode: no exec here\n");
    CHECK(CloseHandle(file) && try_open(path, BOTH, 0, OPEN_EXISTING) == ERROR_SHARING_VIOLATION);
    CHECK(!kill(heir, SIGCONT) && waitpid(heir, &status, WUNTRACED) == heir && !try_open(path, BOTH, 0, OPEN_EXISTING));
    CHECK(!kill(heir, SIGCONT) && !exit_code(heir));
}

CASE(a_crowd_at_one_name_is_never_refused) {
    int gate[2];
    make_file();
    CHECK(!pipe(gate));
    for (int count = 0; count < 200 / stride(); count++) {
        if (!fork()) close(gate[1]), _exit(read(gate[0], &count, 1) || try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING));
    }
    close(gate[1]);
    await_children();
}

CASE(names_that_nobody_else_uses_are_never_refused) {
    for (int worker = 0; worker < 3; worker++) {
        if (fork()) continue;
        for (int round = 0; round < 1500 / stride() && !failures; round++) {
            HANDLE file = CreateFileA(strcpy(path, unique("")), BOTH, 0, NULL, CREATE_NEW, round % 2 ? FILE_FLAG_DELETE_ON_CLOSE : 0, NULL);
            CHECK(file != INVALID_HANDLE_VALUE && !try_open(path, 0, 0, OPEN_EXISTING) && CloseHandle(file));
            CHECK(round % 2 || (!try_open(path, BOTH, 0, OPEN_EXISTING) && DeleteFileA(path)));
        }
        _exit(failures);
    }
    await_children();
}

CASE(a_process_protects_256_sections_in_a_folder_and_16_folders) {
    CHECK(!mkdir(strcpy(path, unique("")), 0700) && !chdir(path));
    for (int count = 0; count < 256 + 15; count++) {
        sprintf(path, "%d", count < 256 ? 0 : count), mkdir(path, 0700), sprintf(path + strlen(path), "/%d", count);
        volatile LONG *steps = count < 255 ? NULL : shared_words();
        /* It is forked before the section is made, so only the folder can tell it of that. */
        if (steps && !fork()) {
            while (!*steps) usleep(100);
            FAILS(ERROR_USER_MAPPED_FILE, resize(open_file(path, BOTH, OPEN_EXISTING), 0));
            _exit(failures);
        }
        HANDLE file = given(open_file(path, BOTH, CREATE_NEW));
        CHECK(try_section(file, PAGE_READWRITE, 1) && CloseHandle(file));
        if (steps) *steps = 1, await_children();
    }
}

CASE(an_opener_that_is_stopped_in_its_turn_keeps_others_out_until_it_ends) {
    int status;
    strcpy(path, unique(""));
    pid_t child = fork();
    if (!child && !ptrace(PTRACE_TRACEME, 0, NULL, NULL)) raise(SIGSTOP), open_file(path, BOTH, CREATE_NEW);
    if (!child) _exit(0);
    EQUAL(waitpid(child, &status, 0), child);
    if (!WIFSTOPPED(status)) return (void)printf("SKIPPED a stopped opener: no ptrace here\n");
    while (WIFSTOPPED(status) && access(path, F_OK) && !ptrace(PTRACE_SYSCALL, child, NULL, NULL)) waitpid(child, &status, 0);
    DWORD start = GetTickCount();
    CHECK(try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING) == ERROR_SHARING_VIOLATION && GetTickCount() - start >= 4900);
    kill_and_reap(child);
    EQUAL(try_open(path, BOTH, SHARE_ALL, OPEN_EXISTING), 0);
}
