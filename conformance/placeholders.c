/* Placeholders: split, coalesce, replace and restore. */
#include "probe.h"

#define HOLD (MEM_RESERVE | MEM_RESERVE_PLACEHOLDER)
#define REPLACE (MEM_RESERVE | MEM_REPLACE_PLACEHOLDER)

#define IS_PLACEHOLDER(base, size)                          \
    do {                                                    \
        REGION(base, size, MEM_RESERVE, 0);                 \
        ALLOCATION(base, base, MEM_PRIVATE, PAGE_NOACCESS); \
        EQUAL(try_read(base), VIOLATION);                   \
    } while (0)

static BOOL split(void *address, SIZE_T size) {
    return VirtualFree(address, size, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER);
}

static BOOL coalesce(void *address, SIZE_T size) {
    return VirtualFree(address, size, MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS);
}

static void *allocate(void *address, SIZE_T size, DWORD type, DWORD protection) {
    return VirtualAlloc2(NULL, address, size, type, protection, NULL, 0);
}

static void *replace(HANDLE section, void *address, ULONG64 offset, SIZE_T size) {
    return MapViewOfFile3(section, NULL, address, offset, size, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0);
}

CASE(a_placeholder_is_reserved_and_inaccessible) {
    char *base = placeholder(BLOCK);
    IS_PLACEHOLDER(base, BLOCK);
    FAILS(487, allocate(base, BLOCK, MEM_RESERVE, PAGE_READWRITE));
    FAILS(487, allocate(base, BLOCK, MEM_COMMIT, PAGE_READWRITE));
    FAILS(487, allocate(base, BLOCK, HOLD, PAGE_NOACCESS));
    FAILS(487, UnmapViewOfFile(base));
    FAILS(487, UnmapViewOfFileEx(base, MEM_PRESERVE_PLACEHOLDER));
}

CASE(a_placeholder_needs_the_newer_call_and_no_access) {
    FAILS(87, allocate(NULL, BLOCK, HOLD, PAGE_READWRITE));
    FAILS(87, VirtualAlloc(NULL, BLOCK, HOLD, PAGE_NOACCESS));
}

CASE(split_works_at_any_page) {
    char *base = placeholder(16 * PAGE);
    CHECK(split(base + 4 * PAGE, PAGE));
    CHECK(split(base, PAGE));
    CHECK(split(base + 15 * PAGE, PAGE));
    IS_PLACEHOLDER(base, PAGE);
    IS_PLACEHOLDER(base + PAGE, 3 * PAGE);
    IS_PLACEHOLDER(base + 4 * PAGE, PAGE);
    IS_PLACEHOLDER(base + 5 * PAGE, 10 * PAGE);
    IS_PLACEHOLDER(base + 15 * PAGE, PAGE);
    CHECK(VirtualFree(base + PAGE, 0, MEM_RELEASE));
    EQUAL(query(base + PAGE).State, MEM_FREE);
    IS_PLACEHOLDER(base + 4 * PAGE, PAGE);
}

CASE(split_refuses_what_it_cannot_cut) {
    char *base = placeholder(BLOCK);
    FAILS(487, split(base, BLOCK));
    FAILS(87, split(base, 0));
    FAILS(487, split(reserve(BLOCK), PAGE));
    FAILS(87, split(view_of(section_of(PAGE_READWRITE, BLOCK), FILE_MAP_READ), PAGE));
    IS_PLACEHOLDER(base, BLOCK);
}

CASE(coalesce_takes_exactly_two_or_more_pieces) {
    char *base = placeholder(3 * BLOCK);
    CHECK(split(base + BLOCK, BLOCK));
    FAILS(487, coalesce(base, BLOCK));
    FAILS(487, coalesce(base, 2 * BLOCK - PAGE));
    FAILS(487, coalesce(base, 3 * BLOCK + PAGE));
    FAILS(487, coalesce(base + PAGE, 2 * BLOCK - PAGE));
    FAILS(87, coalesce(base, 0));
    FAILS(87, VirtualFree(base, 2 * BLOCK, MEM_COALESCE_PLACEHOLDERS));
    CHECK(coalesce(base, 3 * BLOCK));
    IS_PLACEHOLDER(base, 3 * BLOCK);
}

CASE(coalesce_refuses_a_replaced_or_free_part) {
    char *base = placeholder(3 * BLOCK);
    CHECK(split(base + BLOCK, BLOCK));
    CHECK(allocate(base + BLOCK, BLOCK, REPLACE, PAGE_READWRITE));
    FAILS(487, coalesce(base, 3 * BLOCK));
    CHECK(VirtualFree(base + BLOCK, 0, MEM_RELEASE));
    EQUAL(query(base + BLOCK).State, MEM_FREE);
    FAILS(487, coalesce(base, 3 * BLOCK));
    IS_PLACEHOLDER(base, BLOCK);
}

CASE(private_memory_replaces_and_restores) {
    char *base = placeholder(BLOCK) + PAGE;
    CHECK(split(base, 2 * PAGE));
    FAILS(87, allocate(base, 2 * PAGE, MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE));
    FAILS(487, allocate(base, PAGE, REPLACE, PAGE_READWRITE));
    for (int round = 0; round < 2; round++) {
        EQUAL(allocate(base, 2 * PAGE, REPLACE | MEM_COMMIT, PAGE_READWRITE), base);
        ALLOCATION(base, base, MEM_PRIVATE, PAGE_READWRITE);
        EQUAL(base[PAGE]++, 0);
        CHECK(split(base, 2 * PAGE));
        IS_PLACEHOLDER(base, 2 * PAGE);
    }
    EQUAL(allocate(base, 2 * PAGE, REPLACE | MEM_WRITE_WATCH, PAGE_READONLY), base);
    REGION(base, 2 * PAGE, MEM_RESERVE, 0);
    EQUAL(ResetWriteWatch(base, PAGE), 0);
}

CASE(replacing_needs_reserve) {
    FAILS(87, allocate(placeholder(BLOCK), BLOCK, MEM_REPLACE_PLACEHOLDER | MEM_COMMIT, PAGE_READWRITE));
}

CASE(a_part_of_private_memory_can_be_restored) {
    char *base = placeholder(3 * BLOCK);
    EQUAL(allocate(base, 3 * BLOCK, REPLACE | MEM_COMMIT, PAGE_READWRITE), base);
    memset(base, 7, 3 * BLOCK);
    CHECK(split(base + BLOCK, BLOCK));
    IS_PLACEHOLDER(base + BLOCK, BLOCK);
    CHECK(base[BLOCK - 1] == 7 && base[2 * BLOCK] == 7);
}

CASE(a_view_replaces_and_restores) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    char *base = placeholder(BLOCK);
    EQUAL(replace(section, base, 0, BLOCK), base);
    REGION(base, BLOCK, MEM_COMMIT, PAGE_READWRITE);
    ALLOCATION(base, base, MEM_MAPPED, PAGE_READWRITE);
    FAILS(87, UnmapViewOfFileEx(base, MEM_RELEASE));
    CHECK(UnmapViewOfFile2(GetCurrentProcess(), base, MEM_PRESERVE_PLACEHOLDER | MEM_UNMAP_WITH_TRANSIENT_BOOST));
    IS_PLACEHOLDER(base, BLOCK);
    EQUAL(replace(section, base, 0, BLOCK), base);
    CHECK(UnmapViewOfFile(base));
    EQUAL(query(base).State, MEM_FREE);
}

CASE(a_view_replaces_at_any_page) {
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    char *base = placeholder(BLOCK) + PAGE;
    view_of(section, FILE_MAP_WRITE)[3 * PAGE] = 7;
    CHECK(split(base, PAGE));
    FAILS(1132, replace(section, base + 1, 0, PAGE));
    FAILS(1132, replace(section, base, 1, PAGE));
    EQUAL(*(char *)given(replace(section, base, 3 * PAGE, PAGE)), 7);
}

CASE(a_view_must_fit_its_placeholder) {
    HANDLE section = section_of(PAGE_READWRITE, 4 * BLOCK);
    char *base = placeholder(2 * BLOCK);
    REFUSED(487, replace(section, base, 0, BLOCK));
    REFUSED(487, replace(section, base, 0, 3 * BLOCK));
    REFUSED(487, replace(section, reserve(BLOCK), 0, BLOCK));
    IS_PLACEHOLDER(base, 2 * BLOCK);
}

CASE(an_odd_file_replaces_its_rounded_placeholder) {
    HANDLE section = given(try_section(file_of(PAGE + 9, GENERIC_READ | GENERIC_WRITE), PAGE_READWRITE, 0));
    char *base = placeholder(2 * PAGE);
    EQUAL(replace(section, base, 0, PAGE + 9), base);
    EQUAL(base[250], (char)250);
}

CASE(a_plain_view_cannot_become_a_placeholder) {
    char *view = view_of(section_of(PAGE_READWRITE, BLOCK), FILE_MAP_WRITE);
    FAILS(487, UnmapViewOfFileEx(view, MEM_PRESERVE_PLACEHOLDER));
    EQUAL(try_write(view), 0);
}

CASE(the_app_forms_build_a_ring) {
    HANDLE section = given(CreateFileMappingFromApp(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, BLOCK, NULL));
    volatile char *ring = (char *)given(VirtualAlloc2FromApp(NULL, NULL, 2 * BLOCK, HOLD, PAGE_NOACCESS, NULL, 0));
    CHECK(split((char *)ring, BLOCK));
    for (SIZE_T at = 0; at <= BLOCK; at += BLOCK) {
        given(MapViewOfFile3FromApp(section, NULL, (char *)ring + at, 0, BLOCK, MEM_REPLACE_PLACEHOLDER,
                                    PAGE_READWRITE, NULL, 0));
    }
    ring[BLOCK] = 7;
    EQUAL(ring[0], 7);
}
