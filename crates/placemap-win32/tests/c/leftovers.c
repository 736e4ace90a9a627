/* A file that a killed holder would have deleted, and that a program has opened or locked since. */
#include <errno.h>
#include <pthread.h>
#include <sys/inotify.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "openers.h"

#include "filters.h"

CASE(a_doomed_file_stays_for_a_program_that_has_opened_it_to_write) {
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    FILE *stream = fopen(path, "a");
    EQUAL(try_open(path, GENERIC_READ, SHARE_ALL, OPEN_EXISTING), 0);
    CHECK(fputs("mine", stream) >= 0 && !fclose(stream));
    CHECK(!try_open(path, BOTH, 0, OPEN_EXISTING) && length_of(path) == 12);
}

CASE(a_file_that_a_program_has_open_keeps_what_a_later_handle_writes) {
    DWORD done;
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    FILE *stream = fopen(path, "a");
    HANDLE file = given(open_file(path, BOTH, OPEN_EXISTING));
    CHECK(fputs("mine", stream) >= 0 && !fclose(stream) && WriteFile(file, "x", 1, &done, NULL) && CloseHandle(file));
    CHECK(!try_open(path, BOTH, 0, OPEN_EXISTING) && length_of(path) == 12);
}

CASE(a_file_that_a_reader_keeps_open_for_writing_goes_after_that) {
    make_file();
    if (!has_attributes()) return;
    pid_t holder = start_holder(BOTH, SHARE_ALL, FILE_FLAG_DELETE_ON_CLOSE);
    /* A section, or a handle that has locked a range, has such a descriptor. */
    int fd = open(path, O_RDWR);
    kill_and_reap(holder);
    CHECK(!try_open(path, GENERIC_READ, SHARE_ALL, OPEN_EXISTING) && !close(fd));
    EQUAL(try_open(path, BOTH, 0, OPEN_EXISTING), ERROR_FILE_NOT_FOUND);
}

CASE(a_program_that_has_locked_a_leftover_file_keeps_it_and_its_lock) {
    enum { PLAIN, READS, HAS_A_LINK, MAY_NOT_CHANGE_IT, WAYS };
    for (int way = 0; way < WAYS; way++) {
        struct flock first = {.l_type = F_RDLCK, .l_len = 1}, found = {.l_type = F_WRLCK, .l_len = 1};
        make_file();
        if (!has_attributes()) return;
        kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
        if (way == HAS_A_LINK) CHECK(!link(path, unique("")));
        int fd = open(path, way == PLAIN ? O_RDWR : O_RDONLY);
        if (way == MAY_NOT_CHANGE_IT) CHECK(!chmod(".", 0777)), become_nobody();
        /* The kernel names only the older of the two locks. */
        CHECK(!fcntl(open(path, O_RDONLY), F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK, .l_start = 9}) && !fcntl(fd, F_SETLK, &first));
        CHECK(open_file(path, GENERIC_READ, OPEN_EXISTING) != INVALID_HANDLE_VALUE);
        CHECK(!fcntl(fd, F_OFD_GETLK, &found) && found.l_type == F_RDLCK);
    }
}

static BOOL has_lock(int fd) {
    struct flock seen = {.l_type = F_WRLCK};
    return !fcntl(fd, F_OFD_GETLK, &seen) && seen.l_type != F_UNLCK;
}

CASE(a_programs_lock_on_a_leftover_file_is_found_without_statx) {
    /* The note has no time of birth then, so the holder must lack the call too. */
    if (!refuse_call(SYS_statx, 0, ~0U, EPERM)) return;
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    int fd = open(path, O_RDONLY);
    CHECK(!fcntl(fd, F_SETLK, &(struct flock){.l_type = F_RDLCK}));
    CHECK(try_open(path, BOTH, 0, CREATE_NEW) == ERROR_FILE_EXISTS && has_lock(fd));
}

static pid_t other_writer;

/* The open waits 40 ms for the other writer to go. */
static void *lock_soon(void *fd) {
    Sleep(10);
    CHECK(!fcntl(*(int *)fd, F_SETLK, &(struct flock){.l_type = F_RDLCK}));
    if (other_writer) kill_and_reap(other_writer);
    return NULL;
}

static BOOL keeps_a_lock_that_comes_amid_the_open(BOOL gets_a_lease, BOOL fails, BOOL lacks_a_stream) {
    pthread_t locker;
    make_file();
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    other_writer = gets_a_lease ? fork() : 0;
    if (gets_a_lease && !other_writer) open(path, O_RDWR), raise(SIGSTOP);
    if (gets_a_lease) EQUAL(waitpid(other_writer, NULL, WUNTRACED), other_writer);
    int fd = open(path, gets_a_lease ? O_RDONLY : O_RDWR);
    if (lacks_a_stream) close(0);
    CHECK(!pthread_create(&locker, NULL, lock_soon, &fd));
    HANDLE file = open_file(path, BOTH, fails ? CREATE_NEW : OPEN_EXISTING);
    BOOL is_kept = !pthread_join(locker, NULL) && has_lock(fd);
    CHECK(length_of(path) == 8 && (fails ? file == INVALID_HANDLE_VALUE : CloseHandle(file)) && !close(fd));
    if (lacks_a_stream) EQUAL(open("/", O_RDONLY), 0);
    return is_kept;
}

static void close_a_files_section(void) {
    HANDLE file = file_of(1, GENERIC_READ);
    CHECK(CloseHandle(try_section(file, PAGE_READONLY, 0)) && CloseHandle(file));
}

CASE(a_lock_that_is_taken_amid_the_open_of_a_leftover_file_stays_and_leaks_no_descriptor) {
    make_file();
    if (!has_attributes()) return;
    close_a_files_section();
    int before = count_descriptors();
    /* It is lost if it comes in the instant before a failed open's close, so it has a second try. */
    for (int way = 0; way < 8; way++) CHECK(keeps_a_lock_that_comes_amid_the_open(way & 1, way & 2, way & 4) || keeps_a_lock_that_comes_amid_the_open(way & 1, way & 2, way & 4));
    close_a_files_section();
    CHECK(count_descriptors() <= before);
}

/* A close would end an `F_SETLK` lock that another thread takes just then. */
CASE(an_open_that_keeps_a_leftover_file_closes_no_descriptor_of_it) {
    char events[256];
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    int watch = inotify_init1(IN_NONBLOCK);
    CHECK(open(path, O_RDWR) >= 0 && inotify_add_watch(watch, path, IN_CLOSE_NOWRITE) >= 0);
    int before = count_descriptors();
    HANDLE file = given(open_file(path, BOTH, OPEN_EXISTING));
    EQUAL(read(watch, events, sizeof events), -1);
    CHECK(CloseHandle(file) && read(watch, events, sizeof events) > 0 && count_descriptors() == before);
}

CASE(a_leftover_file_can_be_deleted_with_one_descriptor_free) {
    make_file();
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16}));
    while (dup(1) >= 0) continue;
    CHECK(!close(15));
    DeleteFileA(path);
    EQUAL(length_of(path), -1);
}

CASE(a_call_that_has_too_few_descriptors_to_look_for_a_writer_removes_nothing) {
    make_file();
    if (!has_attributes()) return;
    kill_and_reap(start_holder(BOTH, 0, FILE_FLAG_DELETE_ON_CLOSE));
    CHECK(open(path, O_WRONLY) >= 0 && !setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16}));
    while (dup(1) >= 0) continue;
    close(0);
    for (int fd = 15; fd > 12; fd--) close(fd), GetFileAttributesA(path), try_open(path, GENERIC_READ, SHARE_ALL, OPEN_EXISTING), EQUAL(length_of(path), 8);
}
