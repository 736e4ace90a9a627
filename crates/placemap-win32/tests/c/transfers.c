/* A file that gets many transfers at offsets, whose position the library then keeps itself. */
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>

#define PLACEMAP_COMPANIONS
#include "check.h"

#include <placemap.h>

#include "children.h"

#define BOTH (GENERIC_READ | GENERIC_WRITE)
enum { SIZE = 4000, STREAK = 40 };

static BOOL transfer(HANDLE file, BOOL writes, void *bytes, DWORD len, ULONGLONG offset) {
    OVERLAPPED position = {.Offset = (DWORD)offset, .OffsetHigh = (DWORD)(offset >> 32)};
    DWORD done;
    return (writes ? WriteFile(file, bytes, len, &done, &position) : ReadFile(file, bytes, len, &done, &position)) && done == len;
}

/* It leaves the position at 11. */
static HANDLE after_streak(HANDLE file) {
    for (int round = 0; round < STREAK; round++) CHECK(transfer(file, FALSE, &(char){0}, 1, 10));
    return file;
}

static LONGLONG position_of(HANDLE file) {
    LARGE_INTEGER now = {.QuadPart = 0};
    return SetFilePointerEx(file, now, &now, FILE_CURRENT) ? now.QuadPart : -1;
}

CASE(random_transfers_and_seeks_agree_with_a_model) {
    HANDLE file = file_of(SIZE, BOTH);
    BYTE model[2 * SIZE], byte;
    DWORD position = 0, done;
    srand(24);
    for (int at = 0; at < SIZE; at++) model[at] = (BYTE)(at % 251);
    for (int round = 0; round < 600 / stride() && !failures; round++) {
        for (int left = 1 + rand() % STREAK; left; left--) {
            position = rand() % (SIZE - 1), byte = (BYTE)rand();
            if (rand() % 2) CHECK(transfer(file, TRUE, &byte, 1, position)), model[position] = byte;
            else CHECK(transfer(file, FALSE, &byte, 1, position) && byte == model[position]);
            position++;
        }
        switch (rand() % 5) {
        case 0: CHECK(ReadFile(file, &byte, 1, &done, NULL) && byte == model[position++]); break;
        case 1: CHECK(WriteFile(file, &byte, 1, &done, NULL)), model[position++] = byte; break;
        case 2:
            CHECK(SetEndOfFile(file) && size_of(file) == position && transfer(file, TRUE, model + position, SIZE - position, position));
            position = SIZE;
            break;
        case 3: FAILS(ERROR_HANDLE_EOF, transfer(file, FALSE, &byte, 1, 1ULL << (rand() % 2 ? 20 : 41))); break;
        }
        EQUAL(position_of(file), position);
    }
    EQUAL(size_of(file), SIZE);
}

CASE(whoever_gets_the_file_finds_its_position) {
    HANDLE forked = after_streak(file_of(SIZE, BOTH));
    if (!fork()) _exit(position_of(forked) != 11 || !transfer(after_streak(forked), FALSE, &(char){0}, 1, 20));
    await_children();
    EQUAL(position_of(forked), 21);

    HANDLE shown = after_streak(file_of(SIZE, BOTH)), inherited = after_streak(file_of(SIZE, BOTH));
    int fd = PlacemapGetDescriptor(shown);
    CHECK(lseek(fd, 0, SEEK_CUR) == 11 && lseek(fd, 0, SEEK_SET) == 0 && after_streak(shown) && lseek(fd, 0, SEEK_CUR) == 11);
    CHECK(SetHandleInformation(inherited, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT) && after_streak(inherited));
    CHECK(lseek(PlacemapGetDescriptor(try_section(after_streak(file_of(SIZE, BOTH)), PAGE_READWRITE, 0)), 0, SEEK_CUR) == 11);
    for (fd = 3; fd < 100; fd++) CHECK(lseek(fd, 0, SEEK_CUR) <= SIZE);
}

static volatile LONG is_over;

static void *read_at_offsets(void *file) {
    while (!is_over) after_streak(file);
    return NULL;
}

CASE(a_write_at_the_position_never_sees_where_the_kernels_rests) {
    HANDLE file = file_of(SIZE, BOTH);
    pthread_t reader;
    DWORD done;
    CHECK(!pthread_create(&reader, NULL, read_at_offsets, file));
    for (int round = 0; round < 3000 / stride() && !failures; round++) {
        CHECK(WriteFile(file, "x", 1, &done, NULL) && position_of(file) <= SIZE && size_of(file) == SIZE);
        usleep(round % 50);
    }
    is_over = 1;
    pthread_join(reader, NULL);
}

CASE(a_descriptor_that_the_program_has_replaced_is_left_alone) {
    HANDLE file = after_streak(file_of(SIZE, BOTH));
    struct flock any = {.l_type = F_WRLCK};
    struct stat facts;
    const char *path = unique("");
    int own = open(path, O_RDWR | O_CREAT, 0600);
    CHECK(LockFile(file, 0, 0, 1, 0) && LockFile(file, 1, 0, 1, 0) && lseek(own, 1 << 30, SEEK_SET) > 0);
    for (int fd = 3; fd < 100; fd++) dup2(own, fd);
    FAILS(ERROR_INVALID_HANDLE, LockFile(file, 2, 0, 1, 0));
    FAILS(ERROR_INVALID_HANDLE, UnlockFile(file, 0, 0, 1, 0));
    FAILS(ERROR_INVALID_HANDLE, transfer(file, TRUE, "x", 1, 50));
    FAILS(ERROR_INVALID_HANDLE, transfer(file, FALSE, &(char){0}, 1, 50));
    CHECK(position_of(file) == -1 && CloseHandle(file) && !fstat(own, &facts) && !facts.st_size && lseek(own, 0, SEEK_CUR) == 1 << 30);
    CHECK(!fcntl(open(path, O_RDWR), F_OFD_GETLK, &any) && any.l_type == F_UNLCK);
}

CASE(locks_still_refuse_transfers) {
    const char *path = unique("");
    HANDLE file = given(open_file(path, BOTH, CREATE_NEW)), other = given(open_file(path, BOTH, OPEN_EXISTING));
    CHECK(resize(file, SIZE) && after_streak(file) && LockFile(other, 100, 0, 1, 0) && LockFile(file, 200, 0, 1, 0));
    CHECK(LockFileEx(file, 0, 0, 1, 0, &(OVERLAPPED){.Offset = 300}));
    for (int writes = 0; writes < 2; writes++) {
        char bytes[2] = "";
        FAILS(ERROR_LOCK_VIOLATION, transfer(file, writes, bytes, 2, 99));
        CHECK(transfer(file, writes, bytes, 2, 101) && transfer(file, writes, bytes, 2, 199) && transfer(file, writes, bytes, 2, 299) == !writes);
    }
}

CASE(a_bad_buffer_moves_nothing_wherever_it_lies) {
    HANDLE file = after_streak(file_of(SIZE, BOTH));
    char *closed = reserve(BLOCK), *block;
    FAILS(ERROR_NOACCESS, transfer(file, FALSE, closed, 1, 0));
    FAILS(ERROR_NOACCESS, transfer(file, FALSE, closed, 1, SIZE));
    FAILS(1784, transfer(file, TRUE, closed, 1, SIZE));
    CHECK(!posix_memalign((void **)&block, PAGE, 2 * PAGE) && protect(block + PAGE, 1, PAGE_NOACCESS));
    FAILS(1784, transfer(file, TRUE, block + PAGE - 10, 20, SIZE));
    CHECK(size_of(file) == SIZE && position_of(file) == 11 && protect(block + PAGE, 1, PAGE_READWRITE));
}
