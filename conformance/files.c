/* Files, paths and text. */
#include "check.h"

#include <io.h>

#define READ_WRITE (GENERIC_READ | GENERIC_WRITE)
#define INVALID INVALID_HANDLE_VALUE

CASE(each_disposition_tells_what_it_found) {
    const char *path = unique("");
    HANDLE file;
    FAILS_AS(INVALID, 2, open_file(path, READ_WRITE, OPEN_EXISTING));
    FAILS_AS(INVALID, 2, open_file(path, READ_WRITE, TRUNCATE_EXISTING));
    FAILS_AS(INVALID, 87, open_file(path, READ_WRITE, 0));
    file = given(open_file(path, READ_WRITE, OPEN_ALWAYS));
    CHECK(GetLastError() == 0 && resize(file, 9));
    FAILS_AS(INVALID, 80, open_file(path, READ_WRITE, CREATE_NEW));
    CHECK(given(open_file(path, READ_WRITE, OPEN_ALWAYS)) && GetLastError() == 183 && size_of(file) == 9);
    CHECK(given(open_file(path, READ_WRITE, CREATE_ALWAYS)) && GetLastError() == 183 && size_of(file) == 0);
    FAILS_AS(INVALID, 3, open_file("no such folder\\file", READ_WRITE, CREATE_NEW));
    FAILS_AS(INVALID, 5, open_file(".", GENERIC_READ, OPEN_EXISTING));
}

CASE(sharing_modes_hold_between_handles) {
    const char *path = unique("");
    HANDLE file = given(CreateFileA(path, GENERIC_READ, FILE_SHARE_READ, NULL, CREATE_NEW, 0, NULL));
    FAILS_AS(INVALID, 32, open_file(path, GENERIC_WRITE, OPEN_EXISTING));
    FAILS_AS(INVALID, 32, CreateFileA(path, GENERIC_READ, 0, NULL, OPEN_EXISTING, 0, NULL));
    FAILS(32, DeleteFileA(path));
    CHECK(CloseHandle(given(open_file(path, GENERIC_READ, OPEN_EXISTING))) && CloseHandle(file));
    CHECK(DeleteFileA(path));
    FAILS(2, DeleteFileA(path));
}

CASE(a_file_can_be_deleted_on_close) {
    const char *path = unique("");
    CHECK(CloseHandle(given(CreateFileA(path, READ_WRITE, 0, NULL, CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, NULL))));
    FAILS_AS(INVALID, 2, open_file(path, GENERIC_READ, OPEN_EXISTING));
}

CASE(paths_hold_backslashes_and_any_unicode) {
    HANDLE file = given(CreateFileW(L".\\\u00e9\u4e16\U0001F600.bin", READ_WRITE, 0, NULL, CREATE_NEW, 0, NULL));
    WCHAR wide[32];
    CHECK(CloseHandle(file));
    CHECK(MultiByteToWideChar(CP_UTF8, 0, "./\xC3\xA9\xE4\xB8\x96\xF0\x9F\x98\x80.bin", -1, wide, 32));
    CHECK(DeleteFileW(wide));
}

CASE(the_position_moves_with_reads_and_seeks) {
    HANDLE file = file_of(100, READ_WRITE);
    BYTE bytes[50];
    DWORD done, upper = 9;
    LONG high = 1;
    EQUAL(SetFilePointer(file, -20, NULL, FILE_END), 80);
    CHECK(ReadFile(file, bytes, 50, &done, NULL) && done == 20 && bytes[0] == 80);
    CHECK(ReadFile(file, bytes, 50, &done, NULL) && done == 0);
    FAILS_AS(INVALID_SET_FILE_POINTER, 131, SetFilePointer(file, -101, NULL, FILE_CURRENT));
    CHECK(SetFilePointer(file, 5, &high, FILE_BEGIN) == 5 && high == 1 && WriteFile(file, "x", 1, &done, NULL));
    CHECK(GetFileSize(file, &upper) == 6 && upper == 1);
    CHECK(resize(file, 9) && FlushFileBuffers(file));
    FAILS_AS(INVALID_FILE_SIZE, 6, GetFileSize(NULL, NULL));
    FAILS(5, WriteFile(file_of(9, GENERIC_READ), "x", 1, &done, NULL));
    FAILS(998, ReadFile(file_of(9, GENERIC_READ), reserve(PAGE), 1, &done, NULL));
}

CASE(a_call_can_name_its_offset) {
    HANDLE file = file_of(100, GENERIC_READ);
    OVERLAPPED at;
    BYTE byte;
    DWORD done;
    ZeroMemory(&at, sizeof at);
    at.Offset = 42;
    CHECK(ReadFile(file, &byte, 1, &done, &at) && byte == 42);
    EQUAL(SetFilePointer(file, 0, NULL, FILE_CURRENT), 43);
    at.Offset = 100;
    FAILS(38, ReadFile(file, &byte, 1, &done, &at));
}

CASE(the_time_of_a_write_can_be_set) {
    HANDLE file = file_of(9, READ_WRITE);
    FILETIME then, got;
    GetSystemTimeAsFileTime(&then);
    CHECK(GetFileTime(file, NULL, NULL, &got) && then.dwHighDateTime - got.dwHighDateTime <= 1);
    then.dwHighDateTime -= 1000;
    CHECK(SetFileTime(file, NULL, NULL, &then) && GetFileTime(file, NULL, NULL, &got));
    CHECK(!memcmp(&then, &got, sizeof got));
}

CASE(a_descriptor_gives_a_handle) {
    FILE *stream = fopen(unique(""), "w+b");
    CHECK(fputs("text", stream) >= 0 && fflush(stream) == 0);
    HANDLE file = (HANDLE)_get_osfhandle(_fileno(stream));
    EQUAL(view_of(given(try_section(file, PAGE_READWRITE, 0)), FILE_MAP_WRITE)[2], 'x');
    EQUAL(fclose(stream), 0);
    EQUAL(_get_osfhandle(900), -1);
    EQUAL(errno, EBADF);
}

CASE(text_converts_both_ways) {
    const char text[] = "a\xC3\xA9\xF0\x9F\x98\x80";
    const WCHAR wanted[] = L"a\u00e9\U0001F600";
    WCHAR wide[8];
    char narrow[16];
    EQUAL(MultiByteToWideChar(CP_UTF8, 0, text, -1, NULL, 0), ARRAYSIZE(wanted));
    CHECK(MultiByteToWideChar(CP_UTF8, 0, text, -1, wide, 8) && !memcmp(wide, wanted, sizeof wanted));
    EQUAL(WideCharToMultiByte(CP_UTF8, 0, wide, -1, narrow, 16, NULL, NULL), sizeof text);
    CHECK(!strcmp(narrow, text));
    FAILS(122, MultiByteToWideChar(CP_UTF8, 0, text, -1, wide, 2));
    FAILS(87, MultiByteToWideChar(CP_UTF8, 0, text, 0, wide, 8));
    FAILS(1113, MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, "\xFF", 1, wide, 8));
    CHECK(MultiByteToWideChar(CP_UTF8, 0, "\xFF", 1, wide, 8) == 1 && wide[0] == 0xFFFD);
}
