/*
 * A seeded sequence of valid and invalid calls on private memory, placeholders and views.
 *
 * It prints each call with its result, and the regions afterwards, with addresses relative to its
 * arena. Two implementations of the model must print the same. Usage: random [CALLS [SEED]]
 *
 * Each call breaks one rule at most, since the order in which rules are checked is not documented.
 * The two allowances for Wine are marked with their entries in wine-differences.txt.
 */
#include <stdio.h>
#include <windows.h>

#include "newer.h"

#define PAGE ((SIZE_T)0x1000)
#define BLOCK ((SIZE_T)0x10000)
#define ARENA (16 * BLOCK)
#define SECTION (4 * BLOCK)

static char *arena;
static HANDLE sections[2];
static ULONGLONG state;

static unsigned below(SIZE_T limit) {
    state = state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (unsigned)((state >> 33) % limit);
}

static MEMORY_BASIC_INFORMATION query(const char *address) {
    MEMORY_BASIC_INFORMATION info;
    if (!VirtualQuery(address, &info, sizeof info)) exit(2);
#ifdef __MINGW32__
    /* random/decommitted-runs */
    MEMORY_BASIC_INFORMATION next;
    while (info.State == MEM_RESERVE && VirtualQuery(address + info.RegionSize, &next, sizeof next) &&
           next.State == MEM_RESERVE && next.AllocationBase == info.AllocationBase)
        info.RegionSize += next.RegionSize;
#endif
    if (info.RegionSize > (SIZE_T)(arena + ARENA - (char *)info.BaseAddress))
        info.RegionSize = arena + ARENA - (char *)info.BaseAddress;
    return info;
}

/* Pages that a call aims at, and the allocation that the first one is in. */
static struct {
    char *at, *base, *end;
    SIZE_T size;
    MEMORY_BASIC_INFORMATION info;
} aim;

static int is_placeholder(void) {
    return aim.info.Type == MEM_PRIVATE && aim.info.AllocationProtect == PAGE_NOACCESS;
}

static void take_aim(void) {
    for (int tries = 0; tries == 0 || (tries < 8 && aim.info.State == MEM_FREE); tries++) {
        aim.at = arena + below(ARENA / PAGE) * PAGE;
        aim.info = query(aim.at);
    }
    aim.base = aim.info.State == MEM_FREE ? aim.at : (char *)aim.info.AllocationBase;
    aim.end = aim.at + aim.info.RegionSize;
    while (aim.end < arena + ARENA && query(aim.end).AllocationBase == aim.base) aim.end += query(aim.end).RegionSize;
    switch (below(8)) {
    case 0: case 1: case 2:
        aim.at = aim.base, aim.size = aim.end - aim.base, aim.info = query(aim.at);
        break;
    case 3:
        aim.size = (1 + below((arena + ARENA - aim.at) / PAGE)) * PAGE;
        break;
    default:
        aim.size = (1 + below((aim.end - aim.at) / PAGE)) * PAGE;
    }
}

/* Only placeholders are allocated with no access, which is how is_placeholder knows them. */
static DWORD accessible(void) {
    const DWORD all[] = {PAGE_READONLY, PAGE_READWRITE, PAGE_READWRITE, PAGE_EXECUTE_READ, PAGE_EXECUTE_READWRITE};
    return all[below(5)];
}

static DWORD any_protection(void) {
    return below(5) ? accessible() : PAGE_NOACCESS;
}

/* The call must fail, but Wine gives another code than Windows does. */
static int any_code;

static void report(const char *call, DWORD detail, ULONG_PTR result) {
    DWORD error = GetLastError();
    printf("%s %x+%x %x: ", call, (unsigned)(aim.at - arena), (unsigned)aim.size, (unsigned)detail);
    if (!result && any_code) printf("refused");
    else if (!result) printf("error %u", (unsigned)error);
    else printf("ok %x", (unsigned)(result == 1 ? 0 : result - (ULONG_PTR)arena));
}

static void allocate(const char *call, DWORD type, DWORD protection) {
    report(call, type | protection, (ULONG_PTR)VirtualAlloc2(NULL, aim.at, aim.size, type, protection, NULL, 0));
}

static void release(const char *call, DWORD type) {
    report(call, type, VirtualFree(aim.at, aim.size, type) != 0);
}

static void map(const char *call, DWORD type, SIZE_T unit) {
    SIZE_T offset = below(SECTION / unit) * unit;
    DWORD protection = below(2) ? PAGE_READWRITE : PAGE_READONLY;
    if (aim.size > SECTION) aim.size = SECTION;
    if (offset + aim.size > SECTION) offset = 0;
    report(call, (DWORD)offset | protection,
           (ULONG_PTR)MapViewOfFile3(sections[below(2)], NULL, aim.at, offset, aim.size, type, protection, NULL, 0));
}

static void aim_at_a_block(void) {
    for (int tries = 0; tries == 0 || (tries < 8 && query(aim.at).State != MEM_FREE); tries++)
        aim.at = arena + below(ARENA / BLOCK) * BLOCK;
    aim.size = (1 + below(3 * BLOCK / PAGE)) * PAGE;
    if (aim.at + aim.size > arena + ARENA) aim.size = BLOCK;
}

static void break_a_rule(void) {
    const DWORD protections[] = {0, PAGE_READONLY | PAGE_READWRITE, PAGE_WRITECOPY, PAGE_GUARD};
    switch (below(5)) {
    case 0: allocate("bad-protection", MEM_RESERVE, protections[below(4)]); break;
    case 1: allocate("bad-type", below(2) ? 0 : MEM_RESERVE | 0x40000000, PAGE_READWRITE); break;
    case 2: aim.size = 0, allocate("no-size", MEM_COMMIT, PAGE_READWRITE); break;
    case 3: release("sized-release", MEM_RELEASE); break;
    default: aim.at = arena + PAGE + 1, map("odd-view", below(2) ? MEM_REPLACE_PLACEHOLDER : 0, BLOCK);
    }
}

/* Gives 0 if it made no call. */
static int step(void) {
    DWORD old = 0, protection = any_protection();
    take_aim();
    any_code = 0;
    switch (below(16)) {
    case 0:
        aim_at_a_block(), allocate("reserve", MEM_RESERVE | (below(2) ? MEM_COMMIT : 0), accessible());
        break;
    case 1:
        aim_at_a_block(), allocate("placeholder", MEM_RESERVE | MEM_RESERVE_PLACEHOLDER, PAGE_NOACCESS);
        break;
    case 2:
        aim_at_a_block(), map("map", 0, BLOCK);
        break;
    case 3:
        allocate("commit", MEM_COMMIT, protection);
        break;
    case 4:
        if (!below(4)) aim.size = 0;
        release("decommit", MEM_DECOMMIT);
        break;
    case 5:
        aim.size = 0, release("release", MEM_RELEASE);
        break;
    case 6:
        any_code = aim.info.State == MEM_FREE || aim.at + aim.size > aim.end; /* random/codes */
        report("protect", protection, VirtualProtect(aim.at, aim.size, protection, &old) != 0);
        printf(" %x", GetLastError() ? 0 : (unsigned)old);
        break;
    case 7: case 8:
        release("split", MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER);
        break;
    case 9:
        if (below(2) && aim.end < arena + ARENA) aim.at = aim.base, aim.size = aim.end + query(aim.end).RegionSize - aim.base;
        release("coalesce", MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS);
        break;
    case 10:
        any_code = !is_placeholder(); /* random/codes */
        allocate("replace", MEM_RESERVE | MEM_REPLACE_PLACEHOLDER | (below(2) ? MEM_COMMIT : 0), accessible());
        break;
    case 11:
        any_code = !is_placeholder(); /* random/codes */
        map("replace-view", MEM_REPLACE_PLACEHOLDER, PAGE);
        break;
    case 12:
        old = below(2) ? MEM_PRESERVE_PLACEHOLDER : 0;
        report("unmap", old, UnmapViewOfFileEx(aim.at, old) != 0);
        break;
    case 13:
        break_a_rule();
        break;
    default:
        if (!(aim.info.Protect & (PAGE_READWRITE | PAGE_EXECUTE_READWRITE))) return 0;
        *aim.at = (char)below(256);
        return 0;
    }
    return 1;
}

/* Each region: start, base, first protection, state and type, protection, and its first byte. */
static void print_regions(void) {
    MEMORY_BASIC_INFORMATION info;
    for (char *at = arena; at < arena + ARENA; at += info.RegionSize) {
        info = query(at);
        printf(" |%x", (unsigned)((at - arena) / PAGE));
        if (info.State == MEM_FREE) continue;
        printf(",%x,%x,%x,%x", (unsigned)(((char *)info.AllocationBase - arena) / PAGE), (unsigned)info.AllocationProtect,
               (unsigned)((info.State | info.Type) >> 12), (unsigned)info.Protect);
        if (info.Protect > PAGE_NOACCESS) printf("=%x", (BYTE)*at);
    }
    printf("\n");
}

int main(int count, char **arguments) {
    static char buffer[1 << 16];
    long calls = count > 1 ? atol(arguments[1]) : 100000;
    state = count > 2 ? (ULONGLONG)atol(arguments[2]) : 1;
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    /* Nothing else in the process looks for room this far from its own memory. */
    arena = (char *)((ULONG_PTR)0x40 << 32);
    sections[0] = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, SECTION, NULL);
    sections[1] = CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, SECTION, NULL);
    if (query(arena).State != MEM_FREE || query(arena).RegionSize != ARENA) return 2;
    while (calls > 0) {
        SetLastError(0);
        if (!step()) continue;
        print_regions();
        calls--;
    }
    return 0;
}
