/* Heaps, and local, global and aligned memory. */
#define PLACEMAP_COMPANIONS
#include <malloc.h>

#include "probe.h"

CASE(blocks_keep_their_bytes_and_sizes) {
    HANDLE heaps[] = {GetProcessHeap(), given(HeapCreate(0, 0, 0))};
    for (int index = 0; index < 2; index++) {
        HANDLE heap = heaps[index];
        char *block = given(HeapAlloc(heap, HEAP_ZERO_MEMORY | HEAP_GENERATE_EXCEPTIONS, 13));
        CHECK(!block[12] && HeapSize(heap, 0, block) == 13 && (ULONG_PTR)block % 16 == 0);
        memset(block, 7, 13);
        EQUAL(HeapReAlloc(heap, HEAP_REALLOC_IN_PLACE_ONLY, block, 1 << 24), NULL);
        block = given(HeapReAlloc(heap, HEAP_ZERO_MEMORY, block, 1 << 20));
        CHECK(block[12] == 7 && !block[13] && !block[(1 << 20) - 1] && HeapSize(heap, 0, block) == 1 << 20);
        CHECK(HeapValidate(heap, 0, block) && HeapFree(heap, HEAP_NO_SERIALIZE, block) && HeapFree(heap, 0, NULL));
    }
}

CASE(a_private_heap_is_bounded_walked_and_destroyed) {
    HANDLE heap = given(HeapCreate(HEAP_CREATE_ENABLE_EXECUTE, 0, 4 * BLOCK));
    char *block = given(HeapAlloc(heap, 0, 100));
    PROCESS_HEAP_ENTRY entry;
    int found = 0;
    put_return(block);
    CHECK(!try_call(block) && !HeapAlloc(heap, 0, 5 * BLOCK) && GetProcessHeaps(0, NULL) >= 2 && HeapLock(heap));
    for (entry.lpData = NULL; HeapWalk(heap, &entry);) found += entry.lpData == block && entry.cbData == 100;
    CHECK(GetLastError() == ERROR_NO_MORE_ITEMS && found == 1 && HeapUnlock(heap) && HeapDestroy(heap));
    EQUAL(query(block).State, MEM_FREE);
}

CASE(local_global_and_aligned_memory) {
    HGLOBAL moveable = given(GlobalAlloc(GHND, 10));
    char *local = given(LocalAlloc(LPTR, 10)), *aligned = given(_aligned_malloc(10, BLOCK));
    ((char *)GlobalLock(moveable))[9] = aligned[9] = 5;
    GlobalUnlock(moveable);
    moveable = given(GlobalReAlloc(moveable, 5000, GMEM_MOVEABLE)), aligned = given(_aligned_realloc(aligned, 5000, BLOCK));
    CHECK(((char *)GlobalLock(moveable))[9] == 5 && GlobalSize(moveable) == 5000 && !GlobalFree(moveable));
    CHECK(!local[9] && LocalSize(local) == 10 && !LocalFree(local) && aligned[9] == 5 && (ULONG_PTR)aligned % BLOCK == 0);
    _aligned_free(aligned);
}

static ULONG kind_of(HANDLE heap) {
    ULONG kind = 9;
    CHECK(HeapQueryInformation(heap, HeapCompatibilityInformation, &kind, sizeof kind, NULL));
    return kind;
}

static BOOL set_kind(HANDLE heap, ULONG kind) { return HeapSetInformation(heap, HeapCompatibilityInformation, &kind, sizeof kind); }

CASE(a_heap_remembers_that_it_is_to_fragment_little) {
    HANDLE heap = given(HeapCreate(0, 0, 0)), unserialised = given(HeapCreate(HEAP_NO_SERIALIZE, 0, 0));
    ULONG wanted = 2;
    FAILS(ERROR_GEN_FAILURE, set_kind(heap, 1));
    FAILS(ERROR_INSUFFICIENT_BUFFER, HeapSetInformation(heap, HeapCompatibilityInformation, &wanted, 2));
    CHECK(set_kind(heap, 0) && kind_of(heap) == 0 && set_kind(heap, 2) && kind_of(heap) == 2);
    FAILS(ERROR_GEN_FAILURE, set_kind(heap, 0));
    FAILS(ERROR_INVALID_PARAMETER, set_kind(unserialised, 2));
    FAILS(ERROR_INVALID_HANDLE, set_kind(NULL, 2));
    CHECK(kind_of(heap) == 2 && kind_of(unserialised) == 0);
}

static DWORD WINAPI use_unserialised(void *heap) {
    void *block = HeapReAlloc(heap, HEAP_NO_SERIALIZE, HeapAlloc(heap, HEAP_NO_SERIALIZE, 24), 5000);
    return HeapSize(heap, HEAP_NO_SERIALIZE, block) == 5000 && HeapFree(heap, HEAP_NO_SERIALIZE, block);
}

static DWORD WINAPI use_serialised(void *heap) { return HeapFree(heap, 0, HeapAlloc(heap, 0, 24)); }

CASE(only_a_serialised_call_waits_for_a_heaps_lock) {
    HANDLE heap = given(HeapCreate(0, 0, 0));
    DWORD code;
    CHECK(HeapLock(heap));
    HANDLE first = given(CreateThread(NULL, 0, use_unserialised, heap, 0, NULL));
    CHECK(WaitForSingleObject(first, 20000) == WAIT_OBJECT_0 && GetExitCodeThread(first, &code) && code);
    HANDLE second = given(CreateThread(NULL, 0, use_serialised, heap, 0, NULL));
    CHECK(WaitForSingleObject(second, 50) == WAIT_TIMEOUT && HeapUnlock(heap) && !WaitForSingleObject(second, INFINITE));
}
