/* Files among processes, at exit and at limits. */
#include <signal.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <io.h>

#include "children.h"

CASE(appends_from_many_processes_lose_no_record) {
    enum { WRITERS = 4, RECORDS = 3000 };
    const char *path = unique("");
    HANDLE file = given(open_file(path, GENERIC_READ | GENERIC_WRITE, CREATE_NEW));
    DWORD record[2], next[WRITERS] = {0}, done;
    for (record[0] = 0; record[0] < WRITERS; record[0]++) {
        if (fork()) continue;
        if (record[0] > 1) file = given(open_file(path, record[0] == 2 ? GENERIC_WRITE : FILE_APPEND_DATA, OPEN_EXISTING));
        for (record[1] = 0; record[1] < RECORDS; record[1]++) {
            OVERLAPPED at_the_end = {0};
            at_the_end.Offset = at_the_end.OffsetHigh = 0xFFFFFFFF;
            CHECK(WriteFile(file, record, sizeof record, &done, &at_the_end));
        }
        _exit(failures);
    }
    await_children();
    EQUAL(SetFilePointer(file, 0, NULL, FILE_BEGIN), 0);
    while (ReadFile(file, record, sizeof record, &done, NULL) && done && record[0] < WRITERS) {
        next[record[0]] += record[1] == next[record[0]];
    }
    for (int writer = 0; writer < WRITERS; writer++) EQUAL(next[writer], RECORDS);
}

static HANDLE open_doomed(const char *path, DWORD disposition, SECURITY_ATTRIBUTES *security) {
    return CreateFileA(path, GENERIC_WRITE, 7, security, disposition, FILE_FLAG_DELETE_ON_CLOSE, NULL);
}

static const char *doomed;

static void look_at_exit(void) {
    if (access(doomed, F_OK)) _exit(1);
}

static const char *log_path;

static DWORD WINAPI append_plainly(void *writer) {
    HANDLE file = given(open_file(log_path, FILE_APPEND_DATA, OPEN_EXISTING));
    for (DWORD record[2] = {(DWORD)(SIZE_T)writer, 0}, done; record[1] < 3000U / stride(); record[1]++) CHECK(WriteFile(file, record, sizeof record, &done, NULL));
    return 0;
}

CASE(handles_that_only_append_lose_no_record_with_no_offset) {
    enum { WRITERS = 4 };
    HANDLE file = given(open_file(log_path = unique(""), GENERIC_READ, CREATE_NEW));
    DWORD record[2], next[WRITERS] = {0}, done;
    for (SIZE_T writer = 0; writer < WRITERS; writer += 2) {
        if (fork()) continue;
        HANDLE thread = given(CreateThread(NULL, 0, append_plainly, (void *)(writer + 1), 0, NULL));
        append_plainly((void *)writer), WaitForSingleObject(thread, INFINITE), _exit(failures);
    }
    await_children();
    while (ReadFile(file, record, sizeof record, &done, NULL) && done && record[0] < WRITERS) next[record[0]] += record[1] == next[record[0]];
    for (int writer = 0; writer < WRITERS; writer++) EQUAL(next[writer], 3000 / stride());
}

CASE(a_doomed_file_goes_at_its_owners_exit_after_the_handlers) {
    doomed = unique("");
    if (!fork()) {
        atexit(look_at_exit);
        given(open_doomed(doomed, CREATE_NEW, NULL));
        if (!fork()) exit(0);
        await_children();
        ExitProcess(failures);
    }
    await_children();
    CHECK(access(doomed, F_OK));
}

CASE(a_doomed_file_that_a_child_may_hold_outlasts_the_exit) {
    HANDLE self = GetCurrentProcess(), copy;
    const char *path = unique("");
    if (!fork()) {
        ExitProcess(!DuplicateHandle(self, given(open_doomed(path, CREATE_NEW, NULL)), self, &copy, 0, TRUE, DUPLICATE_SAME_ACCESS));
    }
    await_children();
    EQUAL(access(path, F_OK), 0);
}

CASE(a_socket_ends_as_a_pipe_does) {
    int ends[2];
    DWORD done;
    char byte;
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends) && write(ends[0], "unread", 6) == 6 && !close(ends[1]));
    FAILS(ERROR_BROKEN_PIPE, ReadFile((HANDLE)_get_osfhandle(ends[0]), &byte, 1, &done, NULL));
    FAILS(ERROR_NO_DATA, WriteFile((HANDLE)_get_osfhandle(ends[0]), "x", 1, &done, NULL));
}

CASE(an_open_that_fails_neither_cuts_nor_deletes) {
    SECURITY_ATTRIBUTES inherited = {sizeof inherited, NULL, TRUE};
    const char *path = unique("");
    HANDLE file = given(open_file(path, GENERIC_WRITE, CREATE_NEW));
    struct rlimit limit = {64, 64};
    DWORD done;
    int last = 0;
    CHECK(WriteFile(file, "precious", 8, &done, NULL) && !setrlimit(RLIMIT_NOFILE, &limit));
    for (int number; (number = dup(1)) >= 0;) last = number;
    /* There are descriptors for the file and its folder, but none for its inheritance. */
    CHECK(!close(last) && !close(last - 1));
    FAILS_AS(INVALID_HANDLE_VALUE, ERROR_TOO_MANY_OPEN_FILES, open_doomed(path, CREATE_ALWAYS, &inherited));
    CHECK(size_of(file) == 8 && !access(path, F_OK));
    path = unique("");
    FAILS_AS(INVALID_HANDLE_VALUE, ERROR_TOO_MANY_OPEN_FILES, open_doomed(path, CREATE_NEW, &inherited));
    CHECK(access(path, F_OK));
}

static int is_broken_pipe_pending(void) {
    sigset_t pending;
    return !sigpending(&pending) && sigismember(&pending, SIGPIPE);
}

CASE(a_write_to_a_closed_pipe_leaves_signals_as_they_were) {
    sigset_t only, mask;
    int ends[2];
    DWORD done;
    CHECK(!pipe(ends) && !close(ends[0]) && !sigemptyset(&only) && !sigaddset(&only, SIGPIPE));
    HANDLE end = (HANDLE)_get_osfhandle(ends[1]);
    FAILS(ERROR_NO_DATA, WriteFile(end, "x", 1, &done, NULL));
    CHECK(!sigprocmask(SIG_BLOCK, &only, &mask) && !sigismember(&mask, SIGPIPE));
    FAILS(ERROR_NO_DATA, WriteFile(end, "x", 1, &done, NULL));
    CHECK(!is_broken_pipe_pending() && !raise(SIGPIPE));
    FAILS(ERROR_NO_DATA, WriteFile(end, "x", 1, &done, NULL));
    CHECK(is_broken_pipe_pending());
}
