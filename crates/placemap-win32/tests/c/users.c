/* Which security attributes let another user in, and what that user cannot do. */
#include "native.h"

#include "children.h"
#include "users.h"

CASE(only_a_global_name_with_a_null_dacl_is_shared_between_users) {
    if (!has_own_machine()) return;
    SECURITY_DESCRIPTOR unset;
    SECURITY_ATTRIBUTES by_default = {sizeof by_default, &unset, FALSE};
    CHECK(InitializeSecurityDescriptor(&unset, SECURITY_DESCRIPTOR_REVISION));
    struct {
        SECURITY_ATTRIBUTES *attributes;
        const char *name;
        int answer;
    } rows[] = {{&open_to_all, "Global\\a", ERROR_ALREADY_EXISTS}, {&open_to_all, "Local\\a", 0}, {&open_to_all, "a", 0}, {&by_default, "Global\\a", 0}, {NULL, "Global\\a", 0}};
    for (int kind = 0; kind < 4; kind++) {
        for (int row = 0; row < 5; row++) {
            HANDLE made = given(make(kind, rows[row].attributes, rows[row].name));
            EQUAL(GetLastError(), 0);
            EQUAL(as_nobody(kind, &open_to_all, rows[row].name), rows[row].answer);
            EQUAL(as_nobody(kind, NULL, rows[row].name), rows[row].answer);
            CHECK(CloseHandle(made));
        }
    }
}

/* Its name is `Global\a`. */
static HANDLE make_native_section(SECURITY_DESCRIPTOR *security) {
    const char path[] = "\\BaseNamedObjects\\a";
    USHORT units[sizeof path - 1];
    for (size_t at = 0; path[at]; at++) units[at] = path[at];
    ATTRIBUTES attributes = {sizeof attributes, NULL, &(TEXT16){sizeof units, sizeof units, units}, 0, security, NULL};
    HANDLE section = NULL;
    EQUAL(NtCreateSection(&section, SECTION_ALL_ACCESS, &attributes, &(LARGE_INTEGER){.QuadPart = 1}, PAGE_READWRITE, SEC_COMMIT, NULL), 0);
    return section;
}

CASE(a_native_section_with_a_null_dacl_is_shared_too) {
    if (!has_own_machine()) return;
    for (int is_shared = 0; is_shared < 2; is_shared++) {
        HANDLE section = make_native_section(is_shared ? &everyone : NULL);
        GIVES(0, WITH(NULL, 0, NtMapViewOfSection(section, SELF, &io.base, 0, 0, NULL, &io.size, 1, 0, PAGE_READWRITE)));
        EQUAL(as_nobody(0, &open_to_all, "Global\\a"), is_shared ? ERROR_ALREADY_EXISTS : 0);
        CHECK(CloseHandle(section));
    }
}

CASE(a_holder_with_no_descriptor_left_below_its_soft_limit_hands_out_its_name) {
    if (!has_own_machine()) return;
    for (int round = 0; round < 4; round++) {
        volatile LONG *is_ready = shared_words();
        pid_t holder = fork();
        if (!holder) {
            limit_descriptors(40);
            CHECK(make(round, &open_to_all, "Global\\a"));
            while (open("/", O_RDONLY) >= 0) {}
            for (*is_ready = 1;;) pause();
        }
        while (!*is_ready) usleep(100);
        for (int again = 0; again < 3; again++) EQUAL(as_nobody(round, &open_to_all, "Global\\a"), ERROR_ALREADY_EXISTS);
        kill_and_reap(holder);
    }
}

/* Returns as the first process of new PID and network namespaces, or with the id of that one's parent. */
static pid_t fork_container(const char *options_of_proc) {
    pid_t outer = fork();
    if (outer) return outer;
    CHECK(!unshare(CLONE_NEWPID | CLONE_NEWNS | CLONE_NEWNET));
    pid_t inner = fork();
    if (inner) _exit(exit_code(inner));
    CHECK(!mount("proc", "/proc", "proc", 0, options_of_proc));
    return 0;
}

static void meet_across_containers(const char *options_of_proc) {
    for (int kind = 0; kind < 4; kind++) {
        volatile LONG *step = shared_words();
        if (!fork_container(options_of_proc)) {
            CHECK(!setuid(61001) && make(kind, &open_to_all, "Global\\a"));
            for (*step = 1; *step == 1;) usleep(100);
            _exit(failures);
        }
        while (!*step) usleep(100);
        EQUAL(as_nobody(kind, &open_to_all, "Global\\a"), ERROR_ALREADY_EXISTS);
        pid_t guest = fork_container(options_of_proc);
        if (!guest) _exit(as_nobody(kind, &open_to_all, "Global\\a"));
        EQUAL(exit_code(guest), ERROR_ALREADY_EXISTS);
        *step = 2, await_children();
    }
}

CASE(users_of_two_containers_share_a_global_name) {
    if (has_own_machine()) meet_across_containers(NULL);
}

CASE(names_join_processes_and_users_where_proc_shows_only_processes) {
    if (!has_own_machine()) return;
    if (mount("proc", "/proc", "proc", 0, "subset=pid")) return (void)printf("SKIPPED a subset of /proc: it cannot be mounted here\n");
    for (int kind = 0; kind < 4; kind++) {
        volatile LONG *is_ready = shared_words();
        pid_t holder = fork();
        if (!holder) *is_ready = make(kind, NULL, "own") && make(kind, &open_to_all, "Global\\a") ? 1 : 2, pause();
        while (!*is_ready) usleep(100);
        HANDLE own = make(kind, NULL, "own");
        CHECK(own && GetLastError() == ERROR_ALREADY_EXISTS && (!kind || WaitForSingleObject(own, 0) == WAIT_TIMEOUT));
        EQUAL(as_nobody(kind, &open_to_all, "Global\\a"), ERROR_ALREADY_EXISTS);
        kill_and_reap(holder);
        CHECK((kind != 2 || WaitForSingleObject(own, 15000) == WAIT_ABANDONED) && CloseHandle(own));
    }
    meet_across_containers("subset=pid");
}

/* Whether it ends well before the two seconds for which a call may wait for a peer, in one of five tries. */
static BOOL is_prompt(void (*call)(void *), void *argument) {
    for (int tries = 0; tries < 5; tries++) {
        ULONGLONG start = GetTickCount64();
        call(argument);
        if (GetTickCount64() - start < 1000) return TRUE;
    }
    return FALSE;
}

static void be_refused(void *name) {
    FAILS(ERROR_ACCESS_DENIED, make(0, NULL, name));
}

CASE(a_container_that_cannot_reach_a_holder_hears_so_at_once) {
    if (!has_own_machine()) return;
    volatile LONG *is_ready = shared_words();
    pid_t holder = fork();
    if (!holder) setenv("PLACEMAP_NAMES_THREAD", "0", 1), *is_ready = make(0, NULL, "own") ? 1 : 2, pause();
    while (!*is_ready) usleep(100);
    pid_t guest = fork_container(NULL);
    if (!guest) _exit(!is_prompt(be_refused, "own") || failures);
    EQUAL(exit_code(guest), 0);
    kill_and_reap(holder);
}

static void wait_in_vain(HANDLE event) {
    EQUAL(WaitForSingleObject(event, 10), WAIT_TIMEOUT);
}

CASE(a_peer_that_keeps_the_lock_holds_a_wait_only_briefly) {
    if (!has_own_machine()) return;
    volatile LONG *is_ready = shared_words();
    HANDLE event = given(make(1, &open_to_all, "Global\\a"));
    pid_t peer = fork();
    if (!peer) {
        ULONGLONG words[] = {1ULL << 47, getpid()};
        char line[400];
        become_nobody();
        /* The page says that it is busy, and that this process has its lock. */
        for (FILE *maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);) {
            if (strstr(line, "rw-s") && strstr(line, "memfd:placemap")) memcpy((char *)strtoul(line, NULL, 16) + 16, words, sizeof words);
        }
        *is_ready = 1, pause();
    }
    while (!*is_ready) usleep(100);
    CHECK(is_prompt(wait_in_vain, event));
    FAILS(ERROR_TIMEOUT, SetEvent(event));
    kill_and_reap(peer);
}

CASE(another_user_cannot_execute_a_section_that_does_not_allow_it) {
    if (!has_own_machine()) return;
    given(make(0, &open_to_all, "Global\\a"));
    if (!fork()) {
        become_nobody();
        HANDLE section = given(OpenFileMappingA(FILE_MAP_ALL_ACCESS | FILE_MAP_EXECUTE, FALSE, "Global\\a"));
        FAILS(ERROR_INVALID_PARAMETER, MapViewOfFile(section, FILE_MAP_READ | FILE_MAP_EXECUTE, 0, 0, 0));
        _exit(failures);
    }
    await_children();
}

CASE(names_lie_in_tmp_where_dev_shm_is_read_only) {
    if (!has_own_machine()) return;
    CHECK(!mount("fresh", "/tmp", "tmpfs", 0, NULL) && !mount("fresh", "/dev/shm", "tmpfs", MS_RDONLY, NULL));
    CHECK(make(0, NULL, "a") && !access("/tmp/placemap-0", F_OK) && make(0, &open_to_all, "Global\\b"));
    EQUAL(as_nobody(0, &open_to_all, "Global\\b"), ERROR_ALREADY_EXISTS);
}

CASE(a_list_of_rights_never_shares_an_object) {
    if (!has_own_machine()) return;
    BYTE empty_list[8] = {2, 0, 8};
    CHECK(SetSecurityDescriptorDacl(&everyone, TRUE, (void *)empty_list, FALSE));
    for (int kind = 0; kind < 4; kind++) FAILS(ERROR_NOT_SUPPORTED, make(kind, &open_to_all, "Global\\a"));
    make_native_section(&everyone);
    EQUAL(as_nobody(0, NULL, "Global\\a"), 0);
}

CASE(a_process_that_can_start_no_thread_makes_no_name_for_all_users) {
    if (!has_own_machine()) return;
    CHECK(!unshare(CLONE_NEWPID));
    FAILS(ERROR_GEN_FAILURE, make(0, &open_to_all, "Global\\a"));
}
