/* Views: placement, coherence, copy-on-write, commit, and what they do to files. */
#include "probe.h"

#define READ_WRITE (GENERIC_READ | GENERIC_WRITE)

static HANDLE section_over(HANDLE file, DWORD protection) {
    return given(try_section(file, protection, 0));
}

static BYTE byte_at(HANDLE file, LONGLONG offset) {
    LARGE_INTEGER to;
    BYTE byte = 0;
    DWORD done;
    to.QuadPart = offset;
    CHECK(SetFilePointerEx(file, to, NULL, FILE_BEGIN) && ReadFile(file, &byte, 1, &done, NULL) && done == 1);
    return byte;
}

CASE(views_agree_and_outlive_their_handles) {
    HANDLE file = file_of(2 * BLOCK, READ_WRITE), section = section_over(file, PAGE_READWRITE);
    volatile char *whole = view_of(section, FILE_MAP_WRITE);
    volatile char *half = (char *)given(MapViewOfFileFromApp(section, FILE_MAP_READ, BLOCK, 0));
    CHECK(CloseHandle(section));
    whole[BLOCK + 9] = 7;
    EQUAL(half[9], 7);
    CHECK(FlushViewOfFile((char *)whole + BLOCK + 1, 0));
    EQUAL(byte_at(file, BLOCK + 9), 7);
    CHECK(CloseHandle(file));
    REGION((char *)half, BLOCK, MEM_COMMIT, PAGE_READONLY);
    EQUAL(try_write((char *)half), VIOLATION);
    CHECK(UnmapViewOfFile((char *)whole));
    EQUAL(half[9], 7);
}

CASE(an_offset_can_pass_four_gibibytes) {
    HANDLE file = file_of(0, READ_WRITE);
    const LONGLONG far_end = ((LONGLONG)1 << 32) + BLOCK;
    LARGE_INTEGER to;
    DWORD done;
    to.QuadPart = far_end;
    CHECK(SetFilePointerEx(file, to, NULL, FILE_BEGIN) && WriteFile(file, "x", 1, &done, NULL));
    EQUAL(*(char *)given(MapViewOfFile(section_over(file, PAGE_READONLY), FILE_MAP_READ, 1, BLOCK, 1)), 'x');
}

CASE(a_base_is_exact_or_refused) {
    HANDLE section = section_of(PAGE_READWRITE, 2 * BLOCK);
    char *base = vacancy(2 * BLOCK);
    FAILS(1132, MapViewOfFile(section, FILE_MAP_READ, 0, PAGE, PAGE));
    FAILS(1132, MapViewOfFileEx(section, FILE_MAP_READ, 0, 0, PAGE, base + PAGE));
    EQUAL(MapViewOfFileExNuma(section, FILE_MAP_READ, 0, 0, 0, base, NUMA_NO_PREFERRED_NODE), base);
    FAILS(1132, MapViewOfFileEx(section, FILE_MAP_READ, 0, 0, PAGE, base + PAGE));
    FAILS(487, MapViewOfFileEx(section, FILE_MAP_READ, 0, 0, PAGE, base + BLOCK));
    FAILS(487, MapViewOfFileEx(section, FILE_MAP_READ, 0, 0, PAGE, reserve(BLOCK)));
}

CASE(a_view_stays_inside_its_section) {
    HANDLE section = section_over(file_of(BLOCK + 100, GENERIC_READ), PAGE_READONLY);
    char *view = (char *)given(MapViewOfFile(section, FILE_MAP_READ, 0, BLOCK, 100));
    REGION(view, PAGE, MEM_COMMIT, PAGE_READONLY);
    CHECK(view[99] != 0 && view[100] == 0);
    FAILS(5, MapViewOfFile(section, FILE_MAP_READ, 0, BLOCK, 101));
    FAILS(5, MapViewOfFile(section, FILE_MAP_READ, 0, BLOCK, PAGE));
    REFUSED(87, MapViewOfFile(section, FILE_MAP_READ, 0, 2 * BLOCK, 0));
    REFUSED(5, MapViewOfFile(section, FILE_MAP_READ, 0, BLOCK, (SIZE_T)-BLOCK));
}

CASE(a_view_takes_no_commit_type_and_no_reserve_without_a_file) {
    HANDLE section = section_of(PAGE_READWRITE | SEC_RESERVE, BLOCK);
    FAILS(87, MapViewOfFile3(section, NULL, NULL, 0, 0, MEM_COMMIT, PAGE_READWRITE, NULL, 0));
    FAILS(87, MapViewOfFile3(section, NULL, NULL, 0, 0, MEM_RESERVE, PAGE_READWRITE, NULL, 0));
}

CASE(unmap_takes_any_address_in_a_view) {
    char *view = view_of(section_of(PAGE_READWRITE, BLOCK), FILE_MAP_READ);
    CHECK(UnmapViewOfFile(view + BLOCK - 1));
    EQUAL(try_read(view), VIOLATION);
    FAILS(487, UnmapViewOfFile(view));
    FAILS(487, UnmapViewOfFile(commit(PAGE)));
}

CASE(code_runs_through_a_second_view) {
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    char *writable = view_of(section, FILE_MAP_WRITE), *code = view_of(section, FILE_MAP_READ | FILE_MAP_EXECUTE);
    put_return(writable);
    CHECK(FlushInstructionCache(GetCurrentProcess(), code, PAGE));
    EQUAL(try_call(code), 0);
    EQUAL(try_call(writable), VIOLATION);
}

CASE(a_copy_never_reaches_the_file) {
    HANDLE file = file_of(3 * PAGE, GENERIC_READ), section = section_over(file, PAGE_READONLY);
    char *copy = view_of(section, FILE_MAP_COPY);
    REGION(copy, 3 * PAGE, MEM_COMMIT, PAGE_WRITECOPY);
    EQUAL(try_write(copy + 9), 0);
    EQUAL(copy[9], 1);
    EQUAL(view_of(section, FILE_MAP_READ)[9], 9);
    CHECK(UnmapViewOfFile(copy));
    EQUAL(byte_at(file, 9), 9);
}

CASE(a_written_copy_shows_as_read_write) {
    char *copy = view_of(section_of(PAGE_READWRITE, 3 * PAGE), FILE_MAP_COPY);
    DWORD old;
    CHECK(try_read(copy) == 0 && try_write(copy + PAGE) == 0);
    REGION(copy, PAGE, MEM_COMMIT, PAGE_WRITECOPY);
    REGION(copy + PAGE, PAGE, MEM_COMMIT, PAGE_READWRITE);
    ALLOCATION(copy + PAGE, copy, MEM_MAPPED, PAGE_WRITECOPY);
    CHECK(VirtualProtect(copy + PAGE, PAGE, PAGE_WRITECOPY, &old) && old == PAGE_READWRITE);
    EQUAL(query(copy + PAGE).Protect, PAGE_READWRITE);
    FAILS(87, protect(copy + PAGE, PAGE, PAGE_READWRITE));
}

CASE(a_shared_view_can_become_copy_on_write) {
    HANDLE section = section_of(PAGE_READWRITE, PAGE);
    char *view = view_of(section, FILE_MAP_WRITE);
    view[0] = 7;
    CHECK(protect(view, PAGE, PAGE_WRITECOPY));
    EQUAL(try_write(view + 1), 0);
    EQUAL(view[0], 7);
    EQUAL(view_of(section, FILE_MAP_READ)[1], 0);
}

CASE(a_commit_in_a_reserved_section_shows_in_every_view) {
    HANDLE section = section_of(PAGE_READWRITE | SEC_RESERVE, BLOCK);
    char *writer = view_of(section, FILE_MAP_WRITE), *reader = view_of(section, FILE_MAP_READ);
    REGION(reader, BLOCK, MEM_RESERVE, 0);
    ALLOCATION(reader, reader, MEM_MAPPED, PAGE_READONLY);
    EQUAL(VirtualAlloc(writer + PAGE, PAGE, MEM_COMMIT, PAGE_READWRITE), writer + PAGE);
    writer[PAGE] = 7;
    REGION(reader + PAGE, PAGE, MEM_COMMIT, PAGE_READONLY);
    EQUAL(reader[PAGE], 7);
    REGION(view_of(section, FILE_MAP_WRITE) + PAGE, PAGE, MEM_COMMIT, PAGE_READWRITE);
}

CASE(a_reserved_section_faults_until_it_is_committed) {
    char *view = view_of(section_of(PAGE_READWRITE | SEC_RESERVE, BLOCK), FILE_MAP_WRITE);
    CHECK(VirtualAlloc(view, PAGE, MEM_COMMIT, PAGE_READWRITE));
    EQUAL(try_write(view), 0);
    EQUAL(try_read(view + PAGE), VIOLATION);
}

CASE(commit_in_a_view_sets_its_protection) {
    char *view = view_of(section_of(PAGE_READWRITE, PAGE), FILE_MAP_WRITE);
    EQUAL(VirtualAlloc(view, PAGE, MEM_COMMIT, PAGE_READONLY), view);
    EQUAL(try_write(view), VIOLATION);
    FAILS(87, VirtualAlloc(view, PAGE, MEM_COMMIT, PAGE_EXECUTE_READ));
    view = view_of(section_over(file_of(9, READ_WRITE), PAGE_READWRITE), FILE_MAP_WRITE);
    FAILS(5, VirtualAlloc(view, PAGE, MEM_COMMIT, PAGE_READWRITE));
}

CASE(commit_in_a_reserved_view_grows_the_file) {
    HANDLE file = file_of(100, READ_WRITE), section = section_over(file, PAGE_READWRITE);
    char *view = (char *)given(MapViewOfFile3(section, NULL, NULL, 0, 1 << 30, MEM_RESERVE, PAGE_READWRITE, NULL, 0));
    REGION(view + PAGE, (1 << 30) - PAGE, MEM_RESERVE, 0);
    EQUAL(try_read(view + PAGE), VIOLATION);
    CHECK(VirtualAlloc(view + PAGE, BLOCK + 1, MEM_COMMIT, PAGE_READWRITE));
    EQUAL(size_of(file), BLOCK + 2 * PAGE);
    view[BLOCK] = 7;
    CHECK(view[99] == 99 && byte_at(file, BLOCK) == 7);
    REFUSED(87, VirtualFree(view + PAGE, PAGE, MEM_DECOMMIT));
    CHECK(MapViewOfFile(section, FILE_MAP_WRITE | 0x80000000, 0, 0, 1 << 30));
}

CASE(a_mapped_file_cannot_shrink) {
    HANDLE file = file_of(BLOCK, READ_WRITE), section = section_over(file, PAGE_READONLY);
    char *view = view_of(section, FILE_MAP_READ);
    FAILS(1224, resize(file, 9));
    CHECK(CloseHandle(section));
    FAILS(1224, resize(file, 9));
    CHECK(UnmapViewOfFile(view) && resize(file, 9));
    EQUAL(size_of(file), 9);
}

CASE(a_section_guards_its_file_against_new_handles) {
    const char *path = unique("");
    HANDLE file = given(open_file(path, READ_WRITE, CREATE_NEW));
    HANDLE section = given(try_section(file, PAGE_READWRITE, PAGE));
    CHECK(CloseHandle(file));
    FAILS_AS(INVALID_HANDLE_VALUE, 1224, open_file(path, READ_WRITE, CREATE_ALWAYS));
    FAILS_AS(INVALID_HANDLE_VALUE, 32, CreateFileA(path, GENERIC_READ, FILE_SHARE_READ, NULL, OPEN_EXISTING, 0, NULL));
    CHECK(CloseHandle(section));
    EQUAL(size_of(open_file(path, READ_WRITE, CREATE_ALWAYS)), 0);
}
