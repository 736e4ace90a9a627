/* Files that keep their data: appends, opens that would cut or delete, the device NUL, and pipes. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#include <fcntl.h>
#include <io.h>
#include <unistd.h>

#define INVALID INVALID_HANDLE_VALUE
#define RECORDS 5000

/* A closed file of eight bytes. */
static const char *precious(DWORD attributes) {
    const char *path = unique("");
    HANDLE file = given(CreateFileA(path, GENERIC_WRITE, 0, NULL, CREATE_NEW, attributes, NULL));
    DWORD done;
    CHECK(WriteFile(file, "precious", 8, &done, NULL) && CloseHandle(file));
    return path;
}

static void holds(const char *path, const char *wanted) {
    HANDLE file = given(open_file(path, GENERIC_READ, OPEN_EXISTING));
    char text[32] = "";
    DWORD done;
    CHECK(ReadFile(file, text, sizeof text - 1, &done, NULL) && !strcmp(text, wanted) && CloseHandle(file));
}

static DWORD WINAPI append_records(void *file) {
    DWORD done, lost = 0;
    for (int count = 0; count < RECORDS; count++) {
        OVERLAPPED at_the_end = {0};
        at_the_end.Offset = at_the_end.OffsetHigh = 0xFFFFFFFF;
        lost += !WriteFile(file, "012345678\n", 10, &done, &at_the_end);
    }
    return lost;
}

CASE(appends_from_many_threads_lose_no_record) {
    const char *path = unique("");
    HANDLE first = given(open_file(path, GENERIC_WRITE, CREATE_NEW)), threads[4];
    HANDLE files[] = {first, first, given(open_file(path, GENERIC_WRITE, OPEN_EXISTING)),
                      given(open_file(path, FILE_APPEND_DATA, OPEN_EXISTING))};
    for (int i = 0; i < 4; i++) {
        threads[i] = given(CreateThread(NULL, 0, append_records, files[i], 0, NULL));
#ifdef __MINGW32__
        /* Wine loses records on most runs but need not on all, so there the threads take turns. */
        WaitForSingleObject(threads[i], INFINITE);
#endif
    }
    EQUAL(WaitForMultipleObjects(4, threads, TRUE, INFINITE), WAIT_OBJECT_0);
    EQUAL(size_of(first), 4 * RECORDS * 10);
}

CASE(an_append_moves_the_position_to_the_end) {
    const char *path = precious(0);
    HANDLE file = given(open_file(path, GENERIC_WRITE, OPEN_EXISTING));
    OVERLAPPED at_the_end = {0};
    DWORD done;
    at_the_end.Offset = at_the_end.OffsetHigh = 0xFFFFFFFF;
    CHECK(WriteFile(file, "1", 1, &done, &at_the_end) && WriteFile(file, "2", 1, &done, NULL));
    holds(path, "precious12");
}

CASE(a_handle_that_only_appends_changes_no_byte) {
    const char *path = precious(0);
    HANDLE self = GetCurrentProcess(), files[2];
    OVERLAPPED at_the_start = {0};
    DWORD done;
    files[0] = given(open_file(path, GENERIC_READ | FILE_APPEND_DATA, OPEN_EXISTING));
    CHECK(DuplicateHandle(self, given(open_file(path, GENERIC_READ | GENERIC_WRITE, OPEN_EXISTING)), self, &files[1],
                          GENERIC_READ | FILE_APPEND_DATA, FALSE, 0));
    for (int i = 0; i < 2; i++) {
        FAILS(ERROR_ACCESS_DENIED, SetEndOfFile(files[i]));
        FAILS(ERROR_ACCESS_DENIED, CreateFileMappingA(files[i], NULL, PAGE_READWRITE, 0, 0, NULL));
        CHECK(WriteFile(files[i], "!", 1, &done, &at_the_start));
    }
    holds(path, "precious!!");
}

CASE(truncating_needs_generic_write) {
    const DWORD rights[] = {0, GENERIC_READ, FILE_WRITE_DATA, FILE_APPEND_DATA};
    const char *path = precious(0);
    for (int i = 0; i < 4; i++) {
        FAILS_AS(INVALID, ERROR_INVALID_PARAMETER, open_file(path, rights[i], TRUNCATE_EXISTING));
    }
    holds(path, "precious");
    EQUAL(size_of(given(open_file(precious(0), GENERIC_ALL, TRUNCATE_EXISTING))), 0);
    EQUAL(size_of(given(open_file(precious(0), FILE_GENERIC_WRITE, TRUNCATE_EXISTING))), 0);
}

CASE(a_read_only_file_is_neither_changed_nor_deleted) {
    const char *path = precious(FILE_ATTRIBUTE_READONLY);
    FAILS_AS(INVALID, ERROR_ACCESS_DENIED, CreateFileA(path, DELETE, 7, NULL, OPEN_EXISTING, FILE_FLAG_DELETE_ON_CLOSE, NULL));
#ifndef __MINGW32__
    /* Wine's answer depends on whether it runs as root. */
    FAILS_AS(INVALID, ERROR_ACCESS_DENIED, open_file(path, GENERIC_WRITE, OPEN_EXISTING));
    FAILS_AS(INVALID, ERROR_ACCESS_DENIED, open_file(path, GENERIC_WRITE, TRUNCATE_EXISTING));
    FAILS_AS(INVALID, ERROR_ACCESS_DENIED, open_file(path, GENERIC_READ, CREATE_ALWAYS));
#endif
    holds(path, "precious");
}

CASE(nul_is_a_device) {
    const char *names[] = {"NUL", "nul", "nul:", "\\\\.\\NUL", ".\\Nul"};
    for (int i = 0; i < 5; i++) {
        HANDLE sink = given(CreateFileA(names[i], GENERIC_READ | GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, 0, NULL));
        DWORD done;
        char byte;
        EQUAL(GetFileType(sink), FILE_TYPE_CHAR);
        CHECK(WriteFile(sink, "gone", 4, &done, NULL) && done == 4);
        CHECK(ReadFile(sink, &byte, 1, &done, NULL) && done == 0);
        CHECK(!DeleteFileA(names[i]));
    }
    FAILS_AS(INVALID, ERROR_PATH_NOT_FOUND, open_file("no folder\\nul", GENERIC_WRITE, OPEN_EXISTING));
}

static void make_pipe(int ends[2]) {
#ifdef __MINGW32__
    EQUAL(_pipe(ends, 99, O_BINARY), 0);
#else
    EQUAL(pipe(ends), 0);
#endif
}

CASE(a_pipe_ends_with_an_error) {
    int ends[2];
    DWORD done;
    char text[4];
    make_pipe(ends);
    CHECK(write(ends[1], "ab", 2) == 2 && !close(ends[1]));
    CHECK(ReadFile((HANDLE)_get_osfhandle(ends[0]), text, 4, &done, NULL) && done == 2);
    FAILS(ERROR_BROKEN_PIPE, ReadFile((HANDLE)_get_osfhandle(ends[0]), text, 4, &done, NULL));
    make_pipe(ends);
    EQUAL(close(ends[0]), 0);
    FAILS(ERROR_NO_DATA, WriteFile((HANDLE)_get_osfhandle(ends[1]), "x", 1, &done, NULL));
}
