/* What Debian 12's MinGW does not declare or link. The calls are looked up in kernelbase.dll. */
#ifdef __MINGW32__

#include <stdio.h>
#include <stdlib.h>

#define MEM_COALESCE_PLACEHOLDERS 0x1
#define MEM_PRESERVE_PLACEHOLDER 0x2
#define MEM_REPLACE_PLACEHOLDER 0x4000
#define MEM_RESERVE_PLACEHOLDER 0x40000

#ifndef ERROR_THREAD_MODE_ALREADY_BACKGROUND
#define ERROR_THREAD_MODE_ALREADY_BACKGROUND 400
#define ERROR_THREAD_MODE_NOT_BACKGROUND 401
#endif

static __attribute__((unused)) void (*newer(const char *name))(void) {
    FARPROC found = GetProcAddress(GetModuleHandleA("kernelbase.dll"), name);
    if (!found) {
        printf("this system lacks %s\n", name);
        exit(1);
    }
    return (void (*)(void))found;
}

/* The lookup is made once for each place that calls, and leaves the last error alone. */
#define NEWER(result, name, ...)                                 \
    ({                                                           \
        static void (*known)(void);                              \
        if (!known) known = newer(name);                         \
        (result(WINAPI *)(__VA_ARGS__)) known;                   \
    })
#define MORE MEM_EXTENDED_PARAMETER *, ULONG
#define ALLOCATOR(name) NEWER(PVOID, name, HANDLE, PVOID, SIZE_T, ULONG, ULONG, MORE)
#define MAPPER(name) NEWER(PVOID, name, HANDLE, HANDLE, PVOID, ULONG64, SIZE_T, ULONG, ULONG, MORE)

#define VirtualAlloc2 ALLOCATOR("VirtualAlloc2")
#define VirtualAlloc2FromApp ALLOCATOR("VirtualAlloc2FromApp")
#define MapViewOfFile3 MAPPER("MapViewOfFile3")
#define MapViewOfFile3FromApp MAPPER("MapViewOfFile3FromApp")
#define VirtualAllocFromApp NEWER(PVOID, "VirtualAllocFromApp", PVOID, SIZE_T, ULONG, ULONG)
#define VirtualProtectFromApp NEWER(BOOL, "VirtualProtectFromApp", PVOID, SIZE_T, ULONG, PULONG)
#define MapViewOfFileFromApp NEWER(PVOID, "MapViewOfFileFromApp", HANDLE, ULONG, ULONG64, SIZE_T)
#define UnmapViewOfFile2 NEWER(BOOL, "UnmapViewOfFile2", HANDLE, PVOID, ULONG)
#define UnmapViewOfFileEx NEWER(BOOL, "UnmapViewOfFileEx", PVOID, ULONG)
#define CreateFileMappingFromApp \
    NEWER(HANDLE, "CreateFileMappingFromApp", HANDLE, PVOID, ULONG, ULONG64, PCWSTR)
#define CreateFileMapping2 \
    NEWER(HANDLE, "CreateFileMapping2", HANDLE, PVOID, ULONG, ULONG, ULONG, ULONG64, PCWSTR, MORE)
#define OpenFileMappingFromApp NEWER(HANDLE, "OpenFileMappingFromApp", ULONG, BOOL, PCWSTR)
#define OfferVirtualMemory NEWER(DWORD, "OfferVirtualMemory", PVOID, SIZE_T, int)
#define ReclaimVirtualMemory NEWER(DWORD, "ReclaimVirtualMemory", const void *, SIZE_T)
#define DiscardVirtualMemory NEWER(DWORD, "DiscardVirtualMemory", PVOID, SIZE_T)
#define IsApiSetImplemented NEWER(BOOL, "IsApiSetImplemented", PCSTR)
#define SetProcessValidCallTargets \
    NEWER(BOOL, "SetProcessValidCallTargets", HANDLE, PVOID, SIZE_T, ULONG, CFG_CALL_TARGET_INFO *)

#endif
