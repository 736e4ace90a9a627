/* Facts about the machine, and its clocks. */
#ifndef PLACEMAP_SYSINFOAPI_H
#define PLACEMAP_SYSINFOAPI_H

#include "windef.h"

PLACEMAP_BEGIN

typedef struct _SYSTEM_INFO {
    __extension__ union {
        DWORD dwOemId;
        struct {
            WORD wProcessorArchitecture;
            WORD wReserved;
        };
    };
    DWORD dwPageSize;
    LPVOID lpMinimumApplicationAddress;
    LPVOID lpMaximumApplicationAddress;
    DWORD_PTR dwActiveProcessorMask;
    DWORD dwNumberOfProcessors;
    DWORD dwProcessorType;
    DWORD dwAllocationGranularity;
    WORD wProcessorLevel;
    WORD wProcessorRevision;
} SYSTEM_INFO, *LPSYSTEM_INFO;

typedef struct _MEMORYSTATUSEX {
    DWORD dwLength;
    DWORD dwMemoryLoad;
    DWORDLONG ullTotalPhys, ullAvailPhys;
    DWORDLONG ullTotalPageFile, ullAvailPageFile;
    DWORDLONG ullTotalVirtual, ullAvailVirtual, ullAvailExtendedVirtual;
} MEMORYSTATUSEX, *LPMEMORYSTATUSEX;

/* The page size, the bounds of the address space, and the amounts of memory. */
void GetSystemInfo(LPSYSTEM_INFO info);
void GetNativeSystemInfo(LPSYSTEM_INFO info);
BOOL GlobalMemoryStatusEx(LPMEMORYSTATUSEX status);

/* NUMA nodes. */
BOOL GetNumaHighestNodeNumber(PULONG node);
BOOL GetNumaProcessorNode(UCHAR processor, PUCHAR node);

/* Milliseconds since boot, and the time of day for SetFileTime. */
DWORD GetTickCount(void);
ULONGLONG GetTickCount64(void);
void GetSystemTimeAsFileTime(LPFILETIME now);

PLACEMAP_END

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_SYSINFOAPI_COMPANIONS)
#define PLACEMAP_SYSINFOAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, GetPhysicallyInstalledSystemMemory, (PULONGLONG kilobytes));

/* The first call tells only of the calling thread's group of processors. */
PLACEMAP_CALL(BOOL, GetLogicalProcessorInformation, (PSYSTEM_LOGICAL_PROCESSOR_INFORMATION records, PDWORD length));
PLACEMAP_CALL(BOOL, GetLogicalProcessorInformationEx,
              (LOGICAL_PROCESSOR_RELATIONSHIP relation, PSYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX records,
               PDWORD length));

PLACEMAP_CALL(void, GetSystemTime, (LPSYSTEMTIME now));
PLACEMAP_CALL(void, GetSystemTimePreciseAsFileTime, (LPFILETIME now));

PLACEMAP_CALL(DWORD, GetVersion, (void));
PLACEMAP_CALL(BOOL, GetVersionExA, (LPOSVERSIONINFOA version));
PLACEMAP_WIDE_CALL(BOOL, GetVersionExW, (LPOSVERSIONINFOW version));
#define GetVersionEx PLACEMAP_AW(GetVersionEx)

PLACEMAP_END

#endif
