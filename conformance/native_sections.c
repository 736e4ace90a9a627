/* The calls of ntdll on sections and views. */
#include "native.h"

#define OPEN_IF_THERE 0x80

static HANDLE made;

static LONG create(ATTRIBUTES *attributes, LONGLONG size, ULONG protection, ULONG kind, HANDLE file) {
    LARGE_INTEGER most;
    most.QuadPart = size;
    return NtCreateSection(&made, SECTION_ALL_ACCESS, attributes, &most, protection, kind, file);
}

static LONG map_at(HANDLE section, LONGLONG offset, ULONG protection) {
    LARGE_INTEGER start;
    start.QuadPart = offset;
    LONG status = NtMapViewOfSection(section, SELF, &io.base, 0, 0, &start, &io.size, 1, 0, protection);
    EQUAL(start.QuadPart, offset);
    return status;
}

static LONG map_below(HANDLE section, ULONG_PTR zero_bits) {
    return NtMapViewOfSection(section, SELF, &io.base, zero_bits, 0, NULL, &io.size, 1, MEM_TOP_DOWN, PAGE_READONLY);
}

/* They last until the next call. */
static ATTRIBUTES *named(const char *folder, const char *name, ULONG flags) {
    static USHORT units[400];
    static TEXT16 text;
    static ATTRIBUTES attributes;
    USHORT count = 0;
    while (*folder) units[count++] = *folder++;
    while (*name) units[count++] = *name++;
    text.bytes = text.room = 2 * count, text.units = units;
    attributes.length = sizeof attributes, attributes.name = &text, attributes.flags = flags;
    return &attributes;
}

/* A 64-bit library of headers alone, which wants to lie at `base`. */
static HANDLE image_for(void *base) {
    DWORD words[0x80] = {0x5A4D}, done;
    HANDLE file = given(open_file(unique(""), GENERIC_READ | GENERIC_WRITE | GENERIC_EXECUTE, CREATE_NEW));
    const DWORD header[] = {0x40, 0x4550, 0x8664, 0, 0, 0, 0x202200F0, 0x20B};
    /* Alignments, versions, the sizes of the image and of the headers, a checksum and a subsystem. */
    const DWORD layout[] = {(DWORD)PAGE, 0x200, 6, 0, 6, 0, (DWORD)PAGE, 0x200, 0, 3};
    memcpy(words + 15, header, sizeof header);
    memcpy(words + 28, &base, sizeof base);
    memcpy(words + 30, layout, sizeof layout);
    CHECK(WriteFile(file, words, sizeof words, &done, NULL));
    return file;
}

CASE(a_section_is_made_asked_mapped_and_closed) {
    HANDLE section, self = GetCurrentProcess();
    LARGE_INTEGER size, facts[3];
    void *base = NULL;
    SIZE_T length = 0;
    size.QuadPart = 1;
    EQUAL(NtCreateSection(&section, SECTION_ALL_ACCESS, NULL, &size, PAGE_READWRITE, SEC_COMMIT, NULL), 0);
    CHECK(!NtQuerySection(section, 0, facts, sizeof facts, NULL) && facts[1].LowPart == SEC_COMMIT && facts[2].LowPart == PAGE);
    CHECK(!NtMapViewOfSection(section, self, &base, 0, 0, NULL, &length, 2, 0, PAGE_READWRITE) && length == PAGE);
    *(char *)base = 5;
    CHECK(view_of(section, FILE_MAP_READ)[0] == 5 && !NtUnmapViewOfSection(self, base) && !NtClose(section));
    EQUAL((ULONG)NtUnmapViewOfSection(self, base), 0xC0000019);
    EQUAL(RtlNtStatusToDosError(NtClose(section)), ERROR_INVALID_HANDLE);
}

CASE(a_view_reports_whole_pages) {
    HANDLE section = given(try_section(file_of(BLOCK + 5, GENERIC_READ), PAGE_READONLY, 0));
    CHECK(!WITH(NULL, 0, map_at(section, 0, PAGE_READONLY)) && io.size == BLOCK + PAGE);
    CHECK(!WITH(NULL, 2, map_at(section, BLOCK, PAGE_READONLY)) && io.size == PAGE);
    EQUAL(*(BYTE *)io.base, BLOCK % 251);
}

CASE(a_view_says_what_is_wrong) {
    HANDLE section = section_of(PAGE_READONLY, 2 * BLOCK);
    char *taken = reserve(BLOCK);
    DECLINES(STATUS_INVALID_VIEW_SIZE, NULL, BLOCK + 1, map_at(section, BLOCK, PAGE_READONLY));
    DECLINES(STATUS_MAPPED_ALIGNMENT, NULL, 1, map_at(section, 0x1000, PAGE_READONLY));
    DECLINES(STATUS_MAPPED_ALIGNMENT, vacancy(2 * BLOCK) + 0x1000, 1, map_at(section, 0, PAGE_READONLY));
    DECLINES(STATUS_CONFLICTING_ADDRESSES, taken, 1, map_at(section, 0, PAGE_READONLY));
    DECLINES(STATUS_INVALID_PAGE_PROTECTION, NULL, 1, map_at(section, 0, 0));
    DECLINES(STATUS_ACCESS_DENIED, NULL, 1, map_at(section, 0, PAGE_READWRITE));
    DECLINES(STATUS_INVALID_HANDLE, NULL, 1, map_at(NULL, 0, PAGE_READONLY));
    DECLINES(STATUS_OBJECT_TYPE_MISMATCH, NULL, 1, map_at(SELF, 0, PAGE_READONLY));
}

CASE(a_view_with_the_right_can_still_exceed_its_section) {
    GIVES(0, create(NULL, BLOCK, PAGE_READONLY, SEC_COMMIT, NULL));
    DECLINES(STATUS_SECTION_PROTECTION, NULL, 0, map_at(made, 0, PAGE_READWRITE));
    DECLINES(STATUS_SECTION_PROTECTION, NULL, 0, map_at(made, 0, PAGE_EXECUTE_READ));
    GIVES(0, map_at(made, 0, PAGE_WRITECOPY));
}

CASE(zero_bits_bound_a_view) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    CHECK(!WITH(NULL, 0, map_below(section, 4)) && (ULONG_PTR)io.base < 0x10000000);
    CHECK(!WITH(NULL, 0, map_below(section, 0x1AAAAAAA)) && (ULONG_PTR)io.base < 0x20000000);
    char *low = (char *)io.base;
    GIVES(0, NtUnmapViewOfSection(SELF, low));
    REPORTS(low, BLOCK, WITH(low, 0, map_below(section, 0xFFFFFFFF)));
    DECLINES(STATUS_NO_MEMORY, NULL, 0, map_below(section, 20));
    DECLINES(STATUS_NO_MEMORY, NULL, 0, map_below(section, 0xFF));
    DECLINES(STATUS_INVALID_PARAMETER_4, NULL, 0, map_below(section, 22));
}

CASE(zero_bits_do_not_bound_a_view_with_a_base) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    char *base = vacancy(BLOCK);
    REPORTS(base, BLOCK, WITH(base, 0, map_below(section, 16)));
}

CASE(a_view_commits_the_start_of_a_reserved_section) {
    HANDLE section = section_of(PAGE_READWRITE | SEC_RESERVE, 3 * BLOCK);
    LARGE_INTEGER offset;
    offset.QuadPart = BLOCK;
    GIVES(0, WITH(NULL, 0, NtMapViewOfSection(section, SELF, &io.base, 0, PAGE + 1, &offset, &io.size, 1, 0, PAGE_READWRITE)));
    REGION(io.base, 2 * PAGE, MEM_COMMIT, PAGE_READWRITE);
    if (failures) return;
    ((char *)io.base)[PAGE] = 5;
    char *other = view_of(section, FILE_MAP_READ);
    REGION(other, BLOCK, MEM_RESERVE, 0);
    EQUAL(other[BLOCK + PAGE], 5);
    GIVES(0, WITH(NULL, 1, NtMapViewOfSection(section, SELF, &io.base, 0, PAGE, NULL, &io.size, 1, 0, PAGE_WRITECOPY)));
    REGION(other, PAGE, MEM_COMMIT, PAGE_READONLY);
}

CASE(an_unmap_says_what_is_wrong) {
    char *view = view_of(section_of(PAGE_READWRITE, BLOCK), FILE_MAP_READ);
    GIVES(STATUS_NOT_MAPPED_VIEW, NtUnmapViewOfSection(SELF, commit(1)));
    GIVES(STATUS_NOT_MAPPED_VIEW, NtUnmapViewOfSection(SELF, (void *)~(ULONG_PTR)0));
    GIVES(STATUS_NOT_MAPPED_VIEW, NtUnmapViewOfSectionEx(SELF, placeholder(BLOCK), MEM_PRESERVE_PLACEHOLDER));
    GIVES(STATUS_CONFLICTING_ADDRESSES, NtUnmapViewOfSectionEx(SELF, view, MEM_PRESERVE_PLACEHOLDER));
    GIVES(STATUS_INVALID_PARAMETER, NtUnmapViewOfSectionEx(SELF, view, MEM_RELEASE));
    REGION(view, BLOCK, MEM_COMMIT, PAGE_READONLY);
}

CASE(an_image_says_when_it_lies_elsewhere) {
    char *base = vacancy(BLOCK);
    GIVES(0, create(NULL, 0, PAGE_EXECUTE, SEC_IMAGE, image_for(base)));
    REPORTS(base, PAGE, WITH(base, 0, map_at(made, 0, PAGE_READONLY)));
    GIVES(STATUS_IMAGE_NOT_AT_BASE, WITH(NULL, 0, map_at(made, 0, PAGE_READONLY)));
    CHECK(io.base && io.base != base && *(char *)io.base == 'M');
}

CASE(a_new_section_says_what_is_wrong) {
    HANDLE file = file_of(999, GENERIC_READ), empty = file_of(0, GENERIC_READ);
    made = file;
    GIVES(STATUS_INVALID_PAGE_PROTECTION, create(NULL, 1, 0, SEC_COMMIT, NULL));
    EQUAL(made, NULL);
    GIVES(STATUS_INVALID_PARAMETER, create(NULL, 1, PAGE_READWRITE, 0, NULL));
    GIVES(STATUS_INVALID_PARAMETER, create(NULL, 0, PAGE_READWRITE, SEC_COMMIT, NULL));
    GIVES(STATUS_SECTION_TOO_BIG, create(NULL, (LONGLONG)1 << 60, PAGE_READWRITE, SEC_COMMIT, NULL));
    GIVES(STATUS_SECTION_TOO_BIG, create(NULL, 1000, PAGE_READONLY, SEC_COMMIT, file));
    GIVES(STATUS_ACCESS_DENIED, create(NULL, 0, PAGE_READWRITE, SEC_COMMIT, file));
    GIVES(STATUS_MAPPED_FILE_SIZE_ZERO, create(NULL, 0, PAGE_READONLY, SEC_COMMIT, empty));
    GIVES(STATUS_INVALID_FILE_FOR_SECTION, create(NULL, 1, PAGE_READONLY, SEC_IMAGE, NULL));
    GIVES(STATUS_INVALID_FILE_FOR_SECTION, create(NULL, 0, PAGE_READONLY, SEC_IMAGE, empty));
    GIVES(STATUS_INVALID_IMAGE_NOT_MZ, create(NULL, 0, PAGE_READONLY, SEC_IMAGE, file));
    GIVES(STATUS_OBJECT_TYPE_MISMATCH, create(NULL, 1, PAGE_READONLY, SEC_COMMIT, SELF));
}

CASE(a_name_is_a_path) {
    const char *folder = "\\BaseNamedObjects\\", *name = unique("");
    HANDLE opened;
    GIVES(STATUS_OBJECT_NAME_NOT_FOUND, NtOpenSection(&opened, SECTION_MAP_READ, named(folder, name, 0)));
    GIVES(0, create(named(folder, name, 0), 1, PAGE_READWRITE, SEC_COMMIT, NULL));
    view_of(made, FILE_MAP_WRITE)[0] = 5;
    GIVES(STATUS_OBJECT_NAME_COLLISION, create(named(folder, name, 0), 1, PAGE_READWRITE, SEC_COMMIT, NULL));
    GIVES(STATUS_OBJECT_NAME_EXISTS, create(named(folder, name, OPEN_IF_THERE), 1, PAGE_READWRITE, SEC_COMMIT, NULL));
    GIVES(0, NtOpenSection(&opened, SECTION_MAP_READ, named("\\BaseNamedObjects\\Global\\", name, 0)));
    CHECK(view_of(made, FILE_MAP_READ)[0] == 5 && view_of(opened, FILE_MAP_READ)[0] == 5);
    GIVES(STATUS_OBJECT_PATH_SYNTAX_BAD, NtOpenSection(&opened, SECTION_MAP_READ, named("", name, 0)));
    GIVES(STATUS_OBJECT_PATH_SYNTAX_BAD, NtOpenSection(&opened, SECTION_MAP_READ, named("", "", 0)));
    GIVES(STATUS_OBJECT_PATH_NOT_FOUND, NtOpenSection(&opened, SECTION_MAP_READ, named("\\nowhere\\", name, 0)));
    GIVES(STATUS_OBJECT_NAME_INVALID, NtOpenSection(&opened, SECTION_MAP_READ, named(folder, "", 0)));
    GIVES(STATUS_INVALID_PARAMETER, NtOpenSection(&opened, SECTION_MAP_READ, NULL));
    EQUAL(opened, NULL);
}

CASE(a_name_may_belong_to_another_kind) {
    const char *folder = "\\BaseNamedObjects\\", *global = unique("Global\\"), *name = global + 7;
    given(CreateEventA(NULL, FALSE, FALSE, global));
    GIVES(STATUS_OBJECT_TYPE_MISMATCH, NtOpenSection(&made, SECTION_MAP_READ, named(folder, name, 0)));
    GIVES(STATUS_OBJECT_TYPE_MISMATCH, create(named(folder, name, OPEN_IF_THERE), 1, PAGE_READWRITE, SEC_COMMIT, NULL));
}

CASE(a_section_tells_its_attributes) {
    LARGE_INTEGER facts[8];
    SIZE_T written = 0;
    GIVES(0, create(NULL, 1, PAGE_READWRITE, SEC_RESERVE | SEC_NOCACHE, NULL));
    CHECK(!NtQuerySection(made, 0, facts, sizeof facts, &written) && written == 24);
    EQUAL(facts[1].LowPart, SEC_RESERVE | SEC_NOCACHE);
    GIVES(STATUS_INFO_LENGTH_MISMATCH, NtQuerySection(made, 0, facts, 23, NULL));
    GIVES(STATUS_SECTION_NOT_IMAGE, NtQuerySection(made, 1, facts, sizeof facts, NULL));
    GIVES(STATUS_ACCESS_VIOLATION, NtQuerySection(made, 0, NULL, 24, NULL));
    GIVES(STATUS_OBJECT_TYPE_MISMATCH, NtQuerySection(SELF, 0, facts, sizeof facts, NULL));
    GIVES(STATUS_INVALID_HANDLE, NtQuerySection(NULL, 0, facts, sizeof facts, NULL));
}

CASE(closing_a_pseudo_handle_does_nothing) {
    for (LONG_PTR handle = -6; handle < 0; handle++) GIVES(0, NtClose((HANDLE)handle));
    GIVES(STATUS_INVALID_HANDLE, NtClose(NULL));
}
