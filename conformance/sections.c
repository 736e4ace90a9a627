/* Making sections, their names, and the rights of their handles. */
#include "probe.h"

#define READ_WRITE (GENERIC_READ | GENERIC_WRITE)
#define MEMORY INVALID_HANDLE_VALUE

static HANDLE named(const char *name, DWORD size) {
    return CreateFileMappingA(MEMORY, NULL, PAGE_READWRITE, 0, size, name);
}

static HANDLE with_rights(HANDLE handle, DWORD rights) {
    HANDLE copy = NULL;
    CHECK(DuplicateHandle(GetCurrentProcess(), handle, GetCurrentProcess(), &copy, rights, FALSE, 0));
    return copy;
}

static void *map(HANDLE section, DWORD access) {
    return MapViewOfFile(section, access, 0, 0, 0);
}

CASE(a_new_section_is_zeros_in_whole_pages) {
    SetLastError(1234);
    HANDLE section = try_section(MEMORY, PAGE_READWRITE, 5);
    EQUAL(GetLastError(), 0);
    EQUAL(((char *)given(MapViewOfFile(section, FILE_MAP_READ, 0, 0, PAGE)))[PAGE - 1], 0);
    CHECK(try_section(NULL, PAGE_READWRITE, 5));
    CHECK(CreateFileMappingFromApp(MEMORY, NULL, PAGE_EXECUTE_READWRITE, PAGE, NULL));
}

CASE(bad_protections_and_attributes_are_refused) {
    const DWORD protections[] = {0, PAGE_NOACCESS, PAGE_EXECUTE, PAGE_READONLY | PAGE_READWRITE};
    const DWORD attributes[] = {SEC_COMMIT | SEC_RESERVE, SEC_FILE, SEC_FILE | SEC_COMMIT, SEC_NOCACHE,
                                SEC_WRITECOMBINE, SEC_LARGE_PAGES, SEC_LARGE_PAGES | SEC_RESERVE,
                                SEC_IMAGE | SEC_COMMIT, SEC_IMAGE | SEC_RESERVE, SEC_IMAGE | SEC_WRITECOMBINE};
    for (int i = 0; i < 4; i++) FAILS(87, try_section(MEMORY, protections[i], PAGE));
    for (int i = 0; i < 10; i++) FAILS(87, try_section(MEMORY, PAGE_READWRITE | attributes[i], 1 << 21));
    FAILS(87, try_section(file_of(9, READ_WRITE), PAGE_READWRITE | SEC_COMMIT | SEC_LARGE_PAGES, 1 << 21));
    REFUSED(87, try_section(MEMORY, PAGE_READWRITE, 0));
}

CASE(no_cache_shows_in_views) {
    char *view = view_of(section_of(PAGE_READWRITE | SEC_COMMIT | SEC_NOCACHE, PAGE), FILE_MAP_WRITE);
    EQUAL(query(view).Protect, PAGE_READWRITE | PAGE_NOCACHE);
    CHECK(try_section(MEMORY, PAGE_READWRITE | SEC_RESERVE | SEC_WRITECOMBINE, PAGE));
}

CASE(a_file_section_is_exact_and_does_not_follow_growth) {
    HANDLE file = file_of(100, READ_WRITE), section = given(try_section(file, PAGE_READWRITE | SEC_RESERVE, 0));
    CHECK(resize(file, BLOCK));
    FAILS(5, MapViewOfFile(section, FILE_MAP_READ, 0, 0, 101));
    REGION(view_of(section, FILE_MAP_READ), PAGE, MEM_COMMIT, PAGE_READONLY);
}

CASE(a_writable_section_grows_its_file) {
    HANDLE file = file_of(0, READ_WRITE);
    FAILS(1006, try_section(file, PAGE_READWRITE, 0));
    FAILS(8, try_section(file, PAGE_READONLY, 9));
    EQUAL(size_of(file), 0);
    CHECK(try_section(file, PAGE_READWRITE, BLOCK + 9));
    EQUAL(size_of(file), BLOCK + 9);
}

CASE(the_file_handle_limits_the_section) {
    FAILS(5, try_section(file_of(9, GENERIC_WRITE), PAGE_READONLY, 0));
    FAILS(5, try_section(file_of(9, GENERIC_READ), PAGE_READWRITE, 0));
    CHECK(try_section(file_of(9, GENERIC_READ), PAGE_WRITECOPY, 0));
    CHECK(try_section(file_of(9, GENERIC_READ | GENERIC_EXECUTE), PAGE_EXECUTE_READ, 0));
}

CASE(an_executable_section_needs_an_executable_file_handle) {
    FAILS(5, try_section(file_of(9, READ_WRITE), PAGE_EXECUTE_READ, 0));
}

CASE(an_image_needs_a_pe_file) {
    FAILS(193, try_section(MEMORY, PAGE_READONLY | SEC_IMAGE, PAGE));
    FAILS(193, try_section(file_of(PAGE, GENERIC_READ), PAGE_READONLY | SEC_IMAGE, 0));
    FAILS(193, try_section(file_of(0, GENERIC_READ), PAGE_READONLY | SEC_IMAGE, 0));
    FAILS(193, try_section(file_of(PAGE, GENERIC_READ), PAGE_READONLY | SEC_IMAGE_NO_EXECUTE, 0));
}

CASE(a_taken_name_gives_the_old_section) {
    const char *name = unique("");
    HANDLE first = given(named(name, PAGE)), second = given(named(name, BLOCK));
    EQUAL(GetLastError(), 183);
    view_of(first, FILE_MAP_WRITE)[0] = 7;
    EQUAL(view_of(second, FILE_MAP_READ)[0], 7);
    EQUAL(query(view_of(second, FILE_MAP_READ)).RegionSize, PAGE);
}

CASE(a_name_ends_with_its_last_handle) {
    const char *name = unique("");
    HANDLE first = given(named(name, PAGE)), second = given(OpenFileMappingA(FILE_MAP_READ, FALSE, name));
    char *view = view_of(first, FILE_MAP_WRITE);
    view[0] = 7;
    CHECK(CloseHandle(first));
    CHECK(CloseHandle(given(OpenFileMappingA(FILE_MAP_READ, FALSE, name))) && CloseHandle(second));
    FAILS(2, OpenFileMappingA(FILE_MAP_READ, FALSE, name));
    EQUAL(view_of(given(named(name, PAGE)), FILE_MAP_READ)[0], 0);
    EQUAL(view[0], 7);
}

CASE(names_have_two_spaces_and_case_matters) {
    char name[400], other[420];
    strcpy(name, unique("a/../b c"));
    CHECK(named(name, PAGE));
    sprintf(other, "Local\\%s", name);
    CHECK(OpenFileMappingA(FILE_MAP_READ, FALSE, other));
    other[6] = 'A';
    FAILS(2, OpenFileMappingA(FILE_MAP_READ, FALSE, other));
    sprintf(other, "Global\\%s", name);
    FAILS(2, OpenFileMappingA(FILE_MAP_READ, FALSE, other));
    CHECK(named(other, PAGE) && GetLastError() == 0);
    REFUSED(3, named(unique("Local\\a\\"), PAGE));
    REFUSED(3, named(unique("local\\"), PAGE));
}

CASE(narrow_and_wide_names_agree) {
    const char *name = unique("");
    WCHAR wide[100];
    CHECK(MultiByteToWideChar(CP_UTF8, 0, name, -1, wide, 100));
    view_of(given(CreateFileMappingW(MEMORY, NULL, PAGE_READWRITE, 0, PAGE, wide)), FILE_MAP_WRITE)[0] = 7;
    EQUAL(view_of(OpenFileMappingA(FILE_MAP_READ, FALSE, name), FILE_MAP_READ)[0], 7);
    EQUAL(view_of(OpenFileMappingW(FILE_MAP_READ, FALSE, wide), FILE_MAP_READ)[0], 7);
    EQUAL(view_of(OpenFileMappingFromApp(FILE_MAP_READ, FALSE, wide), FILE_MAP_READ)[0], 7);
}

CASE(a_file_section_can_have_a_name) {
    const char *name;
    HANDLE file = file_of(100, READ_WRITE);
    CHECK(CreateFileMappingA(file, NULL, PAGE_READWRITE, 0, 0, name = unique("")) && CloseHandle(file));
    EQUAL(view_of(OpenFileMappingA(FILE_MAP_WRITE, FALSE, name), FILE_MAP_WRITE)[99], 99);
}

CASE(the_access_word_chooses_the_protection) {
    const DWORD rows[][2] = {{FILE_MAP_COPY, PAGE_WRITECOPY}, {FILE_MAP_WRITE, PAGE_READWRITE},
                             {FILE_MAP_ALL_ACCESS, PAGE_READWRITE}, {FILE_MAP_WRITE | FILE_MAP_COPY, PAGE_READWRITE},
                             {FILE_MAP_READ, PAGE_READONLY}, {FILE_MAP_READ | FILE_MAP_COPY, PAGE_READONLY}};
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    for (int i = 0; i < 6; i++) {
        EQUAL(query(view_of(section, rows[i][0])).Protect, rows[i][1]);
        EQUAL(query(view_of(section, rows[i][0] | FILE_MAP_EXECUTE)).Protect, rows[i][1] << 4);
    }
    EQUAL(query(view_of(section, 0)).Protect, PAGE_NOACCESS);
    EQUAL(query(view_of(section, 9 | FILE_MAP_EXECUTE)).Protect, PAGE_NOACCESS);
    CHECK(MapViewOfFileFromApp(section, 0x40, 0, 0));
}

CASE(the_section_limits_its_views) {
    const DWORD sections[] = {PAGE_READONLY, PAGE_WRITECOPY, PAGE_READWRITE, PAGE_EXECUTE_READ,
                              PAGE_EXECUTE_WRITECOPY, PAGE_EXECUTE_READWRITE};
    const DWORD allowed[] = {0x0B, 0x0B, 0x0F, 0xAB, 0xAB, 0xEF};
    for (int i = 0; i < 6; i++) {
        HANDLE section = section_of(sections[i], PAGE);
        for (DWORD view = 1; view <= 0x80; view = view == 8 ? 0x20 : view * 2) {
            if (allowed[i] & view) CHECK(MapViewOfFile3(section, NULL, NULL, 0, 0, 0, view, NULL, 0));
            else FAILS(5, MapViewOfFile3(section, NULL, NULL, 0, 0, 0, view, NULL, 0));
        }
    }
}

CASE(a_handle_gives_only_its_rights) {
    const char *name = unique("");
    HANDLE section = given(named(name, PAGE));
    FAILS(5, map(with_rights(section, 0), FILE_MAP_READ));
    FAILS(5, map(with_rights(section, FILE_MAP_READ), FILE_MAP_WRITE));
    FAILS(5, map(with_rights(section, FILE_MAP_WRITE), FILE_MAP_READ));
    EQUAL(try_write(given(map(with_rights(section, FILE_MAP_WRITE), FILE_MAP_WRITE))), 0);
    FAILS(5, map(OpenFileMappingA(FILE_MAP_READ, FALSE, name), FILE_MAP_WRITE));
    CHECK(map(OpenFileMappingA(FILE_MAP_COPY, FALSE, name), FILE_MAP_READ));
}

CASE(a_right_does_not_lift_the_sections_protection) {
    const char *name = unique("");
    CHECK(CreateFileMappingA(MEMORY, NULL, PAGE_READONLY, 0, PAGE, name));
    FAILS(87, map(OpenFileMappingA(FILE_MAP_ALL_ACCESS, FALSE, name), FILE_MAP_WRITE));
}

CASE(the_newest_call_takes_the_rights_as_an_argument) {
    HANDLE section = given(CreateFileMapping2(MEMORY, NULL, FILE_MAP_READ, PAGE_READWRITE, SEC_COMMIT, PAGE, NULL, NULL, 0));
    CHECK(map(section, FILE_MAP_READ));
    FAILS(5, map(section, FILE_MAP_WRITE));
}

CASE(duplicates_are_handles_of_their_own) {
    HANDLE self = GetCurrentProcess(), section = section_of(PAGE_READWRITE, PAGE), copy, process;
    HANDLE file = file_of(9, GENERIC_READ);
    CHECK(DuplicateHandle(self, section, self, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS | DUPLICATE_CLOSE_SOURCE));
    CHECK(map(copy, FILE_MAP_WRITE));
    CHECK(DuplicateHandle(self, self, self, &process, 0, FALSE, DUPLICATE_SAME_ACCESS) && process != self);
    CHECK(VirtualAllocEx(process, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE) && CloseHandle(process));
    CHECK(DuplicateHandle(self, file, self, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS));
    EQUAL(SetFilePointer(file, 4, NULL, FILE_BEGIN), 4);
    EQUAL(SetFilePointer(copy, 0, NULL, FILE_CURRENT), 4);
}

CASE(null_stale_and_wrong_handles_are_refused) {
    HANDLE file = file_of(9, GENERIC_READ), live = section_of(PAGE_READWRITE, PAGE), stale = section_of(PAGE_READWRITE, PAGE);
    CHECK(CloseHandle(stale));
    REFUSED(6, map(stale, FILE_MAP_READ));
    REFUSED(6, map(NULL, FILE_MAP_READ));
    REFUSED(6, map(file, FILE_MAP_READ));
    REFUSED(6, try_section(live, PAGE_READONLY, 0));
    FAILS(6, CloseHandle(stale));
    FAILS(6, CloseHandle(NULL));
}

CASE(a_process_handle_needs_the_right_to_change_memory) {
    HANDLE weak = given(OpenProcess(PROCESS_QUERY_INFORMATION, FALSE, GetCurrentProcessId()));
    HANDLE strong = given(OpenProcess(PROCESS_VM_OPERATION, FALSE, GetCurrentProcessId()));
    MEMORY_BASIC_INFORMATION info;
    void *base = given(VirtualAlloc2(strong, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE, NULL, 0));
    FAILS(5, VirtualAlloc2(weak, NULL, PAGE, MEM_COMMIT, PAGE_READWRITE, NULL, 0));
    FAILS(5, VirtualFreeEx(weak, base, 0, MEM_RELEASE));
    CHECK(VirtualQueryEx(weak, base, &info, sizeof info) && info.State == MEM_COMMIT);
}
