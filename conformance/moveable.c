/* Local and global memory: fixed blocks, and moveable ones behind handles. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#define LARGE ((SIZE_T)1 << 22)

static const struct Family {
    HANDLE(WINAPI *alloc)(UINT, SIZE_T), (WINAPI *realloc)(HANDLE, SIZE_T, UINT), (WINAPI *free)(HANDLE);
    HANDLE(WINAPI *handle)(LPCVOID), (WINAPI *lock)(HANDLE);
    BOOL(WINAPI *unlock)(HANDLE);
    SIZE_T(WINAPI *size)(HANDLE);
    UINT(WINAPI *flags)(HANDLE);
    UINT discardable;
} *call;

static void for_both(void (*test)(void)) {
    const struct Family both[] = {
        {GlobalAlloc, GlobalReAlloc, GlobalFree, GlobalHandle, GlobalLock, GlobalUnlock, GlobalSize, GlobalFlags, GMEM_DISCARDABLE},
        {LocalAlloc, LocalReAlloc, LocalFree, LocalHandle, LocalLock, LocalUnlock, LocalSize, LocalFlags, LMEM_DISCARDABLE},
    };
    for (int index = 0; index < 2; index++) call = &both[index], test();
    call = NULL;
}

static void fixed(void) {
    char *block = given(call->alloc(LPTR, 10));
    CHECK(call->flags(block) == 0 && call->lock(block) == block && call->handle(block) == block && !block[9]);
    FAILS(ERROR_NOT_ENOUGH_MEMORY, call->realloc(block, LARGE, 0));
    FAILS(ERROR_INVALID_PARAMETER, call->realloc(block, 10, LMEM_MOVEABLE | call->discardable));
    CHECK(call->realloc(block, 5, 0) == block && call->realloc(block, 99, LMEM_MODIFY) == block && call->size(block) == 5);
    block[4] = 7;
    block = given(call->realloc(block, LARGE, LMEM_MOVEABLE | LMEM_ZEROINIT));
    CHECK(block[4] == 7 && !block[5] && call->size(block) == LARGE && !call->free(block));
    FAILS(ERROR_NOT_ENOUGH_MEMORY, call->alloc(0, (SIZE_T)1 << 50));
}

CASE(a_fixed_block_is_its_own_handle) { for_both(fixed); }

static void counted(void) {
    HANDLE handle = given(call->alloc(LHND, 10));
    char *block = given(call->lock(handle));
    CHECK(block != handle && call->lock(handle) == block && call->flags(handle) == 2);
    CHECK(call->handle(block) == handle && call->size(block) == 10 && call->size(handle) == 10);
    CHECK(call->unlock(handle));
    FAILS(NO_ERROR, call->unlock(handle));
    FAILS(ERROR_NOT_LOCKED, call->unlock(handle));
    for (int count = 0; count < 300; count++) call->lock(handle);
    CHECK(call->flags(handle) == LMEM_LOCKCOUNT && !call->free(handle));
}

CASE(a_moveable_block_counts_its_locks) { for_both(counted); }

static void moved(void) {
    HANDLE handle = given(call->alloc(LMEM_MOVEABLE, 10));
    char *block = given(call->lock(handle));
    block[9] = 7;
    FAILS(ERROR_NOT_ENOUGH_MEMORY, call->realloc(handle, LARGE, 0));
    CHECK(call->realloc(handle, LARGE, LMEM_MOVEABLE) == handle && call->flags(handle) == 1 && !call->unlock(handle));
    CHECK(call->realloc(handle, 4 * LARGE, LMEM_ZEROINIT) == handle && call->size(handle) == 4 * LARGE);
    FAILS(ERROR_NOT_ENOUGH_MEMORY, call->realloc(handle, (SIZE_T)1 << 50, LMEM_MOVEABLE));
    block = given(call->lock(handle));
    CHECK(block[9] == 7 && !block[LARGE] && call->handle(block) == handle && !call->free(handle));
}

CASE(a_moveable_block_keeps_its_handle_as_it_grows) { for_both(moved); }

static void discarded(void) {
    HANDLE handle = given(call->alloc(LMEM_MOVEABLE, 0));
    CHECK(call->flags(handle) == LMEM_DISCARDED && call->size(handle) == 0);
    FAILS(ERROR_DISCARDED, call->lock(handle));
    CHECK(call->realloc(handle, 10, 0) == handle && call->flags(handle) == 0 && call->lock(handle));
    CHECK(!call->realloc(handle, 0, LMEM_MOVEABLE) && call->size(handle) == 10 && !call->unlock(handle));
    FAILS(ERROR_INVALID_PARAMETER, call->realloc(handle, 0, 0));
    CHECK(call->realloc(handle, 99, LMEM_MODIFY | call->discardable) == handle && call->size(handle) == 10);
    CHECK(GlobalDiscard(handle) == handle && call->flags(handle) == (LMEM_DISCARDED | call->discardable));
    CHECK(LocalDiscard(handle) == handle && !call->free(handle));
}

CASE(a_moveable_block_can_be_discarded) { for_both(discarded); }

static void refused(void) {
    HANDLE freed = given(call->alloc(LMEM_MOVEABLE, 10)), handles[] = {freed, reserve(BLOCK) + PAGE + 8};
    CHECK(!call->free(freed) && !call->free(NULL));
    for (int index = 0; index < 2; index++) {
        HANDLE handle = handles[index];
        FAILS_AS(handle, ERROR_INVALID_HANDLE, call->free(handle));
        FAILS_AS(LMEM_INVALID_HANDLE, ERROR_INVALID_HANDLE, call->flags(handle));
        FAILS(ERROR_INVALID_HANDLE, call->size(handle));
        FAILS(ERROR_INVALID_HANDLE, call->lock(handle));
        FAILS(ERROR_INVALID_HANDLE, call->unlock(handle));
        FAILS(ERROR_INVALID_HANDLE, call->realloc(handle, 10, LMEM_MOVEABLE));
        FAILS(ERROR_INVALID_HANDLE, call->handle(handle));
    }
    FAILS_AS(LMEM_INVALID_HANDLE, ERROR_INVALID_HANDLE, call->flags(NULL));
    FAILS(ERROR_INVALID_HANDLE, call->realloc(NULL, 10, LMEM_MOVEABLE));
    FAILS(ERROR_INVALID_PARAMETER, call->handle(NULL));
    FAILS(0xDEAD, call->lock(NULL));
}

CASE(a_freed_or_stray_handle_gives_an_error) { for_both(refused); }

/* Windows may end the process for these, so only placemap is asked. */
static void refused_if_fixed(void) {
#ifndef __MINGW32__
    char *live = given(call->alloc(LMEM_FIXED, 100)), *freed = given(call->alloc(LMEM_FIXED, 100));
    char *large = given(call->alloc(LMEM_FIXED, 1 << 20));
    HANDLE emptied = given(call->alloc(LMEM_MOVEABLE, 1 << 20)), aligned = given(_aligned_malloc(1 << 20, 64));
    HANDLE strays[] = {freed,     large,       live + 16, live + 1, commit(BLOCK) + 16, &live,
                       &failures, (HANDLE)-16, emptied,   aligned,  live + (1ULL << 54)};
    CHECK(!call->free(freed) && !call->free(large) && HeapFree(GetProcessHeap(), 0, LocalLock(emptied)));
    free(strays[9]);
    for (size_t index = 0; index < sizeof strays / sizeof *strays; index++) {
        FAILS_AS(strays[index], ERROR_INVALID_HANDLE, call->free(strays[index]));
        FAILS(ERROR_INVALID_HANDLE, call->size(strays[index]));
        FAILS(ERROR_INVALID_HANDLE, call->realloc(strays[index], 10, LMEM_MOVEABLE));
    }
    CHECK(!call->free(live));
#endif
    CHECK(!call->free(given(HeapAlloc(GetProcessHeap(), 0, 10))));
}

CASE(a_freed_or_stray_fixed_block_gives_an_error) { for_both(refused_if_fixed); }

CASE(where_the_two_families_differ) {
    char *global = given(GlobalAlloc(GMEM_FIXED, 0)), *local = given(LocalAlloc(LMEM_FIXED, 0));
    CHECK(GlobalSize(global) == 1 && LocalSize(local) == 0 && GlobalUnlock(global));
    FAILS(ERROR_NOT_LOCKED, LocalUnlock(local));
    HANDLE handle = given(GlobalReAlloc(global, 99, GMEM_MODIFY | GMEM_MOVEABLE));
    CHECK(handle != global && GlobalLock(handle) == global && GlobalHandle(global) == handle && !LocalFree(handle));
    EQUAL(LocalReAlloc(local, 99, LMEM_MODIFY | LMEM_MOVEABLE), local);
    EQUAL(GlobalFlags(GlobalAlloc(GMEM_MOVEABLE | GMEM_SHARE, 1)), GMEM_SHARE);
    EQUAL(LocalFlags(LocalAlloc(LMEM_MOVEABLE | GMEM_SHARE, 1)), 0);
}

#define THREADS 4

static DWORD WINAPI churn(void *mark) {
    for (SIZE_T turn = 1; turn < 20000; turn++) {
        HANDLE handle = given(GlobalAlloc(GMEM_MOVEABLE, sizeof mark));
        *(void **)given(GlobalLock(handle)) = mark;
        CHECK(!GlobalUnlock(handle) && GlobalReAlloc(handle, 8 + turn % 200, 0) == handle);
        CHECK(*(void **)given(GlobalLock(handle)) == mark && !GlobalFree(handle));
    }
    return 0;
}

CASE(threads_get_handles_of_their_own) {
    HANDLE threads[THREADS];
    for (int index = 0; index < THREADS; index++) threads[index] = given(CreateThread(NULL, 0, churn, threads + index, 0, NULL));
    EQUAL(WaitForMultipleObjects(THREADS, threads, TRUE, INFINITE), WAIT_OBJECT_0);
}
