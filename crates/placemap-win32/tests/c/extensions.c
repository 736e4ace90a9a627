/* What placemap.h adds, and the exports that take UTF-16. */
#include <placemap.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "probe.h"

CASE(without_code_generation_only_the_app_forms_refuse) {
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    char *base = commit(PAGE);
    ULONG old;
    CHECK(MapViewOfFileFromApp(section, FILE_MAP_READ | FILE_MAP_EXECUTE, 0, 0));
    PlacemapGiveUpCodeGeneration();
    FAILS(5, VirtualProtectFromApp(base, PAGE, PAGE_EXECUTE_READ, &old));
    FAILS(5, MapViewOfFileFromApp(section, FILE_MAP_READ | FILE_MAP_EXECUTE, 0, 0));
    FAILS(5, MapViewOfFile3FromApp(section, NULL, NULL, 0, 0, 0, PAGE_EXECUTE_READ, NULL, 0));
    FAILS(5, CreateFileMappingFromApp(INVALID_HANDLE_VALUE, NULL, PAGE_EXECUTE_READWRITE, PAGE, NULL));
    CHECK(VirtualProtectFromApp(base, PAGE, PAGE_READONLY, &old) && protect(base, PAGE, PAGE_EXECUTE_READ));
}

CASE(call_targets_follow_the_flags) {
    HANDLE section = section_of(PAGE_EXECUTE_READWRITE, PAGE);
    const DWORD execute = FILE_MAP_READ | FILE_MAP_EXECUTE;
    char *closed = view_of(section, execute | FILE_MAP_TARGETS_INVALID);
    CFG_CALL_TARGET_INFO target = {16, CFG_CALL_TARGET_VALID};
    CHECK(PlacemapIsValidCallTarget(view_of(section, execute)) && !PlacemapIsValidCallTarget(closed + 16));
    CHECK(SetProcessValidCallTargets(GetCurrentProcess(), closed, PAGE, 1, &target));
    CHECK(protect(closed, PAGE, PAGE_EXECUTE_READ | PAGE_TARGETS_NO_UPDATE));
    CHECK(PlacemapIsValidCallTarget(closed + 16) && !PlacemapIsValidCallTarget(closed));
    PlacemapCheckCallTarget(closed + 16);
    EQUAL(query(closed).Protect, PAGE_EXECUTE_READ);
    FAILS(87, SetProcessValidCallTargets(GetCurrentProcess(), commit(PAGE), PAGE, 1, &target));
}

CASE(the_last_error_is_described_with_its_cause) {
    char text[200], small[4];
    FAILS(87, VirtualAlloc(NULL, PAGE, MEM_COMMIT, PAGE_WRITECOPY));
    EQUAL(PlacemapDescribeLastError(small, sizeof small), PlacemapDescribeLastError(text, sizeof text));
    CHECK(strstr(text, "copy-on-write") && strlen(small) == 3);
}

CASE(a_section_passes_as_a_descriptor) {
    HANDLE section = section_of(PAGE_READWRITE, PAGE), reader;
    view_of(section, FILE_MAP_WRITE)[0] = 7;
    CHECK(DuplicateHandle(GetCurrentProcess(), section, GetCurrentProcess(), &reader, FILE_MAP_READ, FALSE, 0));
    HANDLE received = given(PlacemapSectionFromDescriptor(PlacemapGetDescriptor(reader)));
    CHECK(CloseHandle(reader) && CloseHandle(section));
    EQUAL(view_of(received, FILE_MAP_READ)[0], 7);
    FAILS(5, MapViewOfFile(received, FILE_MAP_WRITE, 0, 0, 0));
    FAILS(6, PlacemapSectionFromDescriptor(900));
}

CASE(the_granted_node_can_be_asked) {
    char *base = (char *)given(VirtualAllocExNuma(GetCurrentProcess(), NULL, PAGE, MEM_COMMIT, PAGE_READWRITE, 0));
    /* A sandbox may forbid the call. */
    int allowed = syscall(SYS_mbind, 0, 0, 0, 0, 0, 0) == 0;
    EQUAL(PlacemapGetPreferredNode(base), allowed ? 0 : NUMA_NO_PREFERRED_NODE);
    EQUAL(PlacemapGetPreferredNode(commit(PAGE)), NUMA_NO_PREFERRED_NODE);
}

CASE(a_ring_lends_space_and_data) {
    PLACEMAP_RING *producer = (PLACEMAP_RING *)given(PlacemapRingCreate(NULL, 1, PLACEMAP_RING_PRODUCER));
    int descriptor = PlacemapRingGetDescriptor(producer);
    PLACEMAP_RING *consumer = (PLACEMAP_RING *)given(PlacemapRingFromDescriptor(descriptor, PLACEMAP_RING_CONSUMER));
    SIZE_T size;
    EQUAL(PlacemapRingGetCapacity(consumer), PAGE);
    FAILS(170, PlacemapRingFromDescriptor(descriptor, PLACEMAP_RING_CONSUMER));
    FAILS(232, PlacemapRingData(consumer, 1, 0, &size));
    FAILS(1460, PlacemapRingData(consumer, 1, 1, &size));
    FAILS(6, PlacemapRingData(producer, 1, 0, &size));
    FAILS(6, PlacemapRingSpace(NULL, 1, 0, &size));
    strcpy((char *)given(PlacemapRingSpace(producer, 4, INFINITE, &size)), "abc");
    FAILS(87, PlacemapRingPublish(producer, PAGE + 1));
    CHECK(PlacemapRingPublish(producer, 4));
    PlacemapRingClose(producer);
    CHECK(!strcmp((const char *)PlacemapRingData(consumer, 9, INFINITE, &size), "abc") && size == 4);
    CHECK(PlacemapRingConsume(consumer, 4) && PlacemapRingData(consumer, 1, INFINITE, &size) && size == 0);
    PlacemapRingClose(consumer);
}

HANDLE open_by_utf16(DWORD access, BOOL inherit, const WORD *name) __asm__("OpenFileMappingW");

CASE(the_exported_w_functions_take_utf16) {
    const WORD units[] = {0x4E16, 0xD83D, 0xDE00, 0};
    CHECK(CreateFileMappingW(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, PAGE, L"\u4e16\U0001F600"));
    CHECK(open_by_utf16(FILE_MAP_READ, FALSE, units));
    CHECK(OpenFileMappingA(FILE_MAP_READ, FALSE, "\xE4\xB8\x96\xF0\x9F\x98\x80"));
}
