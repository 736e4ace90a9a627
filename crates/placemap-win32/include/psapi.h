/* Where pages are. */
#ifndef PLACEMAP_PSAPI_H
#define PLACEMAP_PSAPI_H

#include "windows.h"

PLACEMAP_BEGIN

typedef union _PSAPI_WORKING_SET_EX_BLOCK {
    ULONG_PTR Flags;
    __extension__ struct {
        ULONG_PTR Valid : 1;
        ULONG_PTR ShareCount : 3;
        ULONG_PTR Win32Protection : 11;
        ULONG_PTR Shared : 1;
        ULONG_PTR Node : 6;
        ULONG_PTR Locked : 1;
        ULONG_PTR LargePage : 1;
        ULONG_PTR Reserved : 7;
        ULONG_PTR Bad : 1;
        ULONG_PTR ReservedUlong : 32;
    };
} PSAPI_WORKING_SET_EX_BLOCK, *PPSAPI_WORKING_SET_EX_BLOCK;

typedef struct _PSAPI_WORKING_SET_EX_INFORMATION {
    PVOID VirtualAddress;
    PSAPI_WORKING_SET_EX_BLOCK VirtualAttributes;
} PSAPI_WORKING_SET_EX_INFORMATION, *PPSAPI_WORKING_SET_EX_INFORMATION;

/* Fills in the attributes of each entry. The process is this one. */
BOOL QueryWorkingSetEx(HANDLE process, PVOID entries, DWORD size);
BOOL K32QueryWorkingSetEx(HANDLE process, PVOID entries, DWORD size);

#ifdef PLACEMAP_COMPANIONS

/* PagefileUsage and PrivateUsage are the private memory that can be written. Linux has no pool quotas. */
#define PLACEMAP_MEMORY_COUNTERS                                                             \
    DWORD cb, PageFaultCount;                                                                \
    SIZE_T PeakWorkingSetSize, WorkingSetSize, QuotaPeakPagedPoolUsage, QuotaPagedPoolUsage; \
    SIZE_T QuotaPeakNonPagedPoolUsage, QuotaNonPagedPoolUsage, PagefileUsage, PeakPagefileUsage
typedef struct _PROCESS_MEMORY_COUNTERS {
    PLACEMAP_MEMORY_COUNTERS;
} PROCESS_MEMORY_COUNTERS, *PPROCESS_MEMORY_COUNTERS;
typedef struct _PROCESS_MEMORY_COUNTERS_EX {
    PLACEMAP_MEMORY_COUNTERS;
    SIZE_T PrivateUsage;
} PROCESS_MEMORY_COUNTERS_EX, *PPROCESS_MEMORY_COUNTERS_EX;

typedef struct _PERFORMANCE_INFORMATION {
    DWORD cb;
    SIZE_T CommitTotal, CommitLimit, CommitPeak, PhysicalTotal, PhysicalAvailable, SystemCache;
    SIZE_T KernelTotal, KernelPaged, KernelNonpaged, PageSize;
    DWORD HandleCount, ProcessCount, ThreadCount;
} PERFORMANCE_INFORMATION, *PPERFORMANCE_INFORMATION;

PLACEMAP_CALL(BOOL, GetProcessMemoryInfo, (HANDLE process, PPROCESS_MEMORY_COUNTERS counters, DWORD size));
PLACEMAP_CALL(BOOL, K32GetProcessMemoryInfo, (HANDLE process, PPROCESS_MEMORY_COUNTERS counters, DWORD size));
PLACEMAP_CALL(BOOL, GetPerformanceInfo, (PPERFORMANCE_INFORMATION information, DWORD size));
PLACEMAP_CALL(BOOL, K32GetPerformanceInfo, (PPERFORMANCE_INFORMATION information, DWORD size));
PLACEMAP_CALL(BOOL, EmptyWorkingSet, (HANDLE process));
PLACEMAP_CALL(BOOL, K32EmptyWorkingSet, (HANDLE process));

/* It gives a Linux path. */
PLACEMAP_CALL(DWORD, GetMappedFileNameA, (HANDLE process, LPVOID address, LPSTR path, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, GetMappedFileNameW, (HANDLE process, LPVOID address, LPWSTR path, DWORD room));
#define GetMappedFileName PLACEMAP_AW(GetMappedFileName)
PLACEMAP_CALL(DWORD, K32GetMappedFileNameA, (HANDLE process, LPVOID address, LPSTR path, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, K32GetMappedFileNameW, (HANDLE process, LPVOID address, LPWSTR path, DWORD room));
#define K32GetMappedFileName PLACEMAP_AW(K32GetMappedFileName)

#endif

PLACEMAP_END

#endif
