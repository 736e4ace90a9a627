/* Extended parameters and address requirements. */
#include "check.h"

static MEM_EXTENDED_PARAMETER parameter(int type, ULONG_PTR value) {
    MEM_EXTENDED_PARAMETER made;
    memset(&made, 0, sizeof made);
    made.Type = type;
    made.ULong64 = value;
    return made;
}

static void *with(MEM_EXTENDED_PARAMETER *parameters, ULONG count) {
    return VirtualAlloc2(NULL, NULL, BLOCK, MEM_RESERVE, PAGE_READWRITE, parameters, count);
}

static void *with_one(int type, ULONG_PTR value) {
    MEM_EXTENDED_PARAMETER one = parameter(type, value);
    return with(&one, 1);
}

/* With a section, this maps a view instead. */
static HANDLE section;

static char *place(void *base, DWORD type, ULONG_PTR lowest, ULONG_PTR highest, SIZE_T alignment) {
    MEM_ADDRESS_REQUIREMENTS wanted = {(PVOID)lowest, (PVOID)highest, alignment};
    MEM_EXTENDED_PARAMETER one = parameter(MemExtendedParameterAddressRequirements, (ULONG_PTR)&wanted);
    if (section) return (char *)MapViewOfFile3(section, NULL, base, 0, BLOCK, 0, PAGE_READWRITE, &one, 1);
    return (char *)VirtualAlloc2(NULL, base, BLOCK, type, PAGE_READWRITE, &one, 1);
}

static char *within(ULONG_PTR lowest, ULONG_PTR highest, SIZE_T alignment) {
    return place(NULL, MEM_RESERVE, lowest, highest, alignment);
}

static ULONG_PTR top(void) {
    SYSTEM_INFO info;
    GetSystemInfo(&info);
    return (ULONG_PTR)info.lpMaximumApplicationAddress;
}

CASE(bad_lists_are_refused) {
    MEM_ADDRESS_REQUIREMENTS none = {NULL, NULL, 0};
    MEM_EXTENDED_PARAMETER twice[2];
    twice[0] = twice[1] = parameter(MemExtendedParameterAddressRequirements, (ULONG_PTR)&none);
    FAILS(87, with(NULL, 1));
    FAILS(87, with(twice, 2));
    FAILS(87, with_one(0, 0));
    FAILS(87, with_one(200, 0));
    FAILS(87, MapViewOfFile3(section_of(PAGE_READWRITE, BLOCK), NULL, NULL, 0, 0, 0, PAGE_READWRITE, twice, 2));
}

CASE(the_type_after_the_last_is_refused) {
    FAILS(87, with_one(7, 0));
}

CASE(attribute_flags_are_checked) {
    CHECK(with_one(5, 0));
    REFUSED(87, with_one(5, 0x40));
}

CASE(empty_requirements_allow_a_base) {
    char *base = vacancy(BLOCK);
    EQUAL(place(base, MEM_RESERVE, 0, 0, 0), base);
    EQUAL(place(base, MEM_COMMIT, 0, 0, 0), base);
}

CASE(requirements_exclude_a_base) {
    FAILS(87, place(vacancy(BLOCK), MEM_RESERVE, BLOCK, 0, 0));
    FAILS(87, place(vacancy(BLOCK), MEM_RESERVE, 0, top(), 0));
    FAILS(87, place(vacancy(BLOCK), MEM_RESERVE, 0, 0, BLOCK));
    FAILS(87, place(reserve(BLOCK), MEM_COMMIT, 0, top(), 0));
}

CASE(bad_requirements_are_refused) {
    FAILS(87, within(0, 0, 0x8000));
    FAILS(87, within(0, 0, 0x30000));
    FAILS(87, within(BLOCK + PAGE, 0, 0));
    FAILS(87, within(top() + 1, 0, 0));
    FAILS(87, within(0x20000000, 0x10000000 - 1, 0));
    FAILS(87, within(0, 0x20000800, 0));
    FAILS(87, within(0, top() + PAGE, 0));
}

CASE(alignment_is_honoured) {
    for (SIZE_T alignment = BLOCK; alignment <= (SIZE_T)1 << 30; alignment *= 4) {
        EQUAL((ULONG_PTR)given(within(0, 0, alignment)) % alignment, 0);
    }
}

CASE(the_highest_address_is_inclusive) {
    ULONG_PTR base = (ULONG_PTR)vacancy(2 * BLOCK);
    FAILS(8, within(base, base + BLOCK - PAGE - 1, 0));
    EQUAL(within(base, base + BLOCK - 1, 0), base);
    CHECK((ULONG_PTR)given(within(0, 0x20000000 + PAGE - 1, 0)) + BLOCK <= 0x20000000 + PAGE);
    CHECK(within(0, top(), 0));
}

static void fill_four_blocks(void) {
    ULONG_PTR base = (ULONG_PTR)vacancy(4 * BLOCK);
    int taken = 0;
    for (int i = 0; i < 4; i++) taken |= 1 << ((ULONG_PTR)given(within(base, base + 4 * BLOCK - 1, 0)) - base) / BLOCK;
    EQUAL(taken, 15);
    FAILS(8, within(base, base + 4 * BLOCK - 1, 0));
}

CASE(room_for_four_blocks_yields_four) {
    fill_four_blocks();
}

CASE(top_down_takes_the_highest_place_that_fits) {
    ULONG_PTR base = (ULONG_PTR)vacancy(4 * BLOCK);
    EQUAL(place(NULL, MEM_RESERVE | MEM_TOP_DOWN, base, base + 4 * BLOCK - 1, 0), base + 3 * BLOCK);
}

CASE(memory_can_be_near_code_or_low) {
    const ULONG_PTR reach = 0x7FFF0000, here = (ULONG_PTR)top & ~(BLOCK - 1);
    const ULONG_PTR lowest = here > reach ? here - reach : 0;
    ULONG_PTR found = (ULONG_PTR)given(within(lowest, here + reach - 1, 0));
    CHECK(found >= lowest && found + BLOCK <= here + reach);
    CHECK((ULONG_PTR)given(within(0, 0x7FFFFFFF, 0)) < 0x80000000);
}

CASE(views_take_bounds) {
    section = section_of(PAGE_READWRITE, BLOCK);
    fill_four_blocks();
    FAILS(87, within(0, 0x20000800, 0));
    FAILS(87, place(vacancy(BLOCK), 0, 0, top(), 0));
    section = NULL;
}

CASE(views_take_an_alignment) {
    section = section_of(PAGE_READWRITE, BLOCK);
    EQUAL((ULONG_PTR)given(within(0, 0, 1 << 24)) % (1 << 24), 0);
    section = NULL;
}
