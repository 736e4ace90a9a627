/* Input for which nothing is known of Windows. These are placemap's own choices. */
#include <psapi.h>

#include "probe.h"

static void *with(ULONG64 type, ULONG64 value, DWORD flags) {
    ULONG64 words[2];
    words[0] = type, words[1] = value;
    return VirtualAlloc2(NULL, NULL, PAGE, flags, PAGE_READWRITE, (MEM_EXTENDED_PARAMETER *)words, 1);
}

CASE(bad_extended_parameters_give_errors) {
    FAILS(87, with(MemExtendedParameterNumaNode | 0x100, 0, MEM_RESERVE));
    FAILS(998, with(MemExtendedParameterAddressRequirements, 0, MEM_RESERVE));
    FAILS(998, with(MemExtendedParameterAddressRequirements, (ULONG64)reserve(PAGE), MEM_RESERVE));
    FAILS(998, VirtualAlloc2(NULL, NULL, PAGE, MEM_RESERVE, PAGE_READWRITE, (MEM_EXTENDED_PARAMETER *)reserve(PAGE), 1));
    FAILS(6, with(MemExtendedParameterPartitionHandle, 4, MEM_RESERVE));
    FAILS(87, with(MemExtendedParameterNumaNode, 999, MEM_RESERVE));
    FAILS(87, with(MemExtendedParameterAttributeFlags, MEM_EXTENDED_PARAMETER_NONPAGED, MEM_RESERVE));
    FAILS(1450, with(MemExtendedParameterAttributeFlags, MEM_EXTENDED_PARAMETER_NONPAGED_HUGE, MEM_COMMIT));
    CHECK(VirtualUnlock(given(with(MemExtendedParameterAttributeFlags, MEM_EXTENDED_PARAMETER_NONPAGED, MEM_COMMIT)), PAGE));
}

CASE(a_stray_aligned_address_is_no_block) {
    void *strays[] = {(void *)0xDEADBEE0, reserve(PAGE), (void *)-16};
    for (int index = 0; index < 3; index++) FAILS_AS(strays[index], 6, LocalFree(strays[index]));
}

CASE(an_address_far_from_the_heap_is_no_block) {
    ULONG_PTR block = (ULONG_PTR)given(HeapAlloc(GetProcessHeap(), 0, 10));
    /* The library notes blocks in a table of 4,093 slots, so these may have the block's slot. */
    for (int shift = 20; shift <= 50; shift++) {
        void *stray = (void *)(block + ((ULONG_PTR)4093 << shift));
        MEMORY_BASIC_INFORMATION info;
        if (!VirtualQuery(stray, &info, sizeof info) || info.State == MEM_FREE) FAILS_AS(stray, 6, LocalFree(stray));
    }
}

CASE(a_freed_block_whose_mapping_has_gone_is_no_block) {
    void *block = given(HeapAlloc(GetProcessHeap(), 0, 64 << 20));
    EQUAL(LocalFree(block), NULL);
    if (query(block).State == MEM_FREE) FAILS_AS(block, 6, LocalFree(block));
}

CASE(null_pointers_give_errors) {
    HANDLE self = GetCurrentProcess();
    FAILS(998, VirtualQuery(&self, NULL, 48));
    FAILS(998, GetFileSizeEx(file_of(1, GENERIC_READ), NULL));
    FAILS(998, AllocateUserPhysicalPages(self, NULL, NULL));
    FAILS(998, QueryWorkingSetEx(self, NULL, 16));
    FAILS(998, GetNumaHighestNodeNumber(NULL));
    FAILS(998, ReadProcessMemory(self, &self, NULL, 1, NULL));
    FAILS(87, OpenFileMappingA(FILE_MAP_READ, FALSE, NULL));
    FAILS(87, AddVectoredExceptionHandler(1, NULL));
    FAILS_AS(INVALID_HANDLE_VALUE, 3, open_file(NULL, GENERIC_READ, OPEN_EXISTING));
}

CASE(a_security_descriptor_is_refused_and_not_ignored) {
    SECURITY_ATTRIBUTES security = {sizeof security, NULL, TRUE};
    CHECK(CreateFileMappingA(INVALID_HANDLE_VALUE, &security, PAGE_READWRITE, 0, PAGE, ""));
    security.lpSecurityDescriptor = &security;
    FAILS(50, CreateFileMappingA(INVALID_HANDLE_VALUE, &security, PAGE_READWRITE, 0, PAGE, NULL));
}

CASE(the_old_protection_may_go_into_the_page_itself) {
    DWORD *page = (DWORD *)commit(PAGE);
    CHECK(VirtualProtect(page, PAGE, PAGE_READONLY, page + 5));
    EQUAL(page[5], PAGE_READWRITE);
}

static ULONG64 state = 1;

static ULONG64 pick(const ULONG64 *values, unsigned count) {
    state = state * 6364136223846793005ULL + 1442695040888963407ULL;
    return values[(state >> 33) % count];
}

#define PICK(values) pick(values, ARRAYSIZE(values))

/* The addresses are free, wild, or allocated by this case, so that no valid call can harm it. */
CASE(extreme_numbers_never_crash_and_always_set_an_error) {
    const ULONG64 arena = 0x40ULL << 32, top = ~0ULL;
    const ULONG64 addresses[] = {1, PAGE, arena, arena + 1, arena + PAGE, arena + BLOCK, 1ULL << 47, 1ULL << 63, top - PAGE, top};
    const ULONG64 sizes[] = {0, 1, PAGE, BLOCK, 2 * BLOCK, 1ULL << 47, 1ULL << 63, top - BLOCK + 1, top};
    const ULONG64 flags[] = {0, 0, 1, 2, 4, 0x20, 0x100, 0x1000, 0x2000, 0x4000, 0x8000, 0x40000, 0x80000, 0x200000,
                             0x400000, 0x1000000, 0x20000000, 0x40000000, 0x80000000};
    const ULONG64 handles[] = {0, 3, top, top - 1, 0x3FFFFFFC, 0x40000000, (ULONG64)section_of(PAGE_EXECUTE_READWRITE, 2 * BLOCK),
                               (ULONG64)file_of(9, GENERIC_READ)};
    for (int round = 0; round < 200000; round++) {
        void *at = (void *)PICK(addresses);
        SIZE_T size = PICK(sizes);
        DWORD type = (DWORD)(PICK(flags) | PICK(flags)), protection = (DWORD)(PICK(flags) | PICK(flags));
        HANDLE handle = (HANDLE)PICK(handles), made;
        int succeeded = 0;
        SetLastError(0);
        switch (round % 10) {
        case 0: succeeded = VirtualAlloc(at, size, type, protection) != NULL; break;
        case 1: succeeded = VirtualAlloc2(handle, at, size, type, protection, NULL, 0) != NULL; break;
        case 2: succeeded = VirtualFree(at, size, type); break;
        case 3: succeeded = protect(at, size, protection); break;
        case 4: succeeded = MapViewOfFile3(handle, NULL, at, PICK(sizes), size, type, protection, NULL, 0) != NULL; break;
        case 5: succeeded = MapViewOfFileEx(handle, type, 0, (DWORD)PICK(sizes), size, at) != NULL; break;
        case 6: succeeded = UnmapViewOfFileEx(at, type); break;
        case 7: succeeded = FlushViewOfFile(at, size) && VirtualLock(at, size) && VirtualUnlock(at, size); break;
        case 8: succeeded = !ResetWriteWatch(at, size) && MapUserPhysicalPages(at, size, NULL); break;
        default: succeeded = (made = try_section(handle, type | protection, size)) && CloseHandle(made);
        }
        CHECK(succeeded || GetLastError() != 0);
    }
}
