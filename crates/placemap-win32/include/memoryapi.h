/* Virtual memory, sections and views. Each function behaves as on Windows; placemap's
 * docs/compatibility.md lists the differences. */
#ifndef PLACEMAP_MEMORYAPI_H
#define PLACEMAP_MEMORYAPI_H

#include "windef.h"

PLACEMAP_BEGIN

#define FILE_MAP_COPY 0x1
#define FILE_MAP_WRITE 0x2
#define FILE_MAP_READ 0x4
#define FILE_MAP_EXECUTE 0x20
#define FILE_MAP_ALL_ACCESS 0xF001F
#define FILE_MAP_LARGE_PAGES 0x20000000
#define FILE_MAP_TARGETS_INVALID 0x40000000
#define FILE_MAP_RESERVE 0x80000000

typedef struct _WIN32_MEMORY_RANGE_ENTRY {
    PVOID VirtualAddress;
    SIZE_T NumberOfBytes;
} WIN32_MEMORY_RANGE_ENTRY, *PWIN32_MEMORY_RANGE_ENTRY;

typedef enum OFFER_PRIORITY {
    VmOfferPriorityVeryLow = 1,
    VmOfferPriorityLow = 2,
    VmOfferPriorityBelowNormal = 3,
    VmOfferPriorityNormal = 4
} OFFER_PRIORITY;

/* Reserve, commit or reset private memory. The FromApp forms take no executable protection. */
LPVOID VirtualAlloc(LPVOID address, SIZE_T size, DWORD type, DWORD protect);
PVOID VirtualAllocFromApp(PVOID address, SIZE_T size, ULONG type, ULONG protect);
LPVOID VirtualAllocEx(HANDLE process, LPVOID address, SIZE_T size, DWORD type, DWORD protect);
LPVOID VirtualAllocExNuma(HANDLE process, LPVOID address, SIZE_T size, DWORD type, DWORD protect,
                          DWORD node);

/* The same, with placeholders and extended parameters. A null process is this one. */
PVOID VirtualAlloc2(HANDLE process, PVOID address, SIZE_T size, ULONG type, ULONG protect,
                    MEM_EXTENDED_PARAMETER *parameters, ULONG count);
PVOID VirtualAlloc2FromApp(HANDLE process, PVOID address, SIZE_T size, ULONG type, ULONG protect,
                           MEM_EXTENDED_PARAMETER *parameters, ULONG count);

/* Decommit or release; split, coalesce or restore placeholders. */
BOOL VirtualFree(LPVOID address, SIZE_T size, DWORD type);
BOOL VirtualFreeEx(HANDLE process, LPVOID address, SIZE_T size, DWORD type);

/* Change the protection of committed pages. */
BOOL VirtualProtect(LPVOID address, SIZE_T size, DWORD protect, PDWORD old);
BOOL VirtualProtectFromApp(PVOID address, SIZE_T size, ULONG protect, PULONG old);
BOOL VirtualProtectEx(HANDLE process, LPVOID address, SIZE_T size, DWORD protect, PDWORD old);

/* Describe the run of pages at an address, whoever allocated it. */
SIZE_T VirtualQuery(LPCVOID address, PMEMORY_BASIC_INFORMATION info, SIZE_T size);
SIZE_T VirtualQueryEx(HANDLE process, LPCVOID address, PMEMORY_BASIC_INFORMATION info, SIZE_T size);

/* Keep pages in RAM, or bring them there. */
BOOL VirtualLock(LPVOID address, SIZE_T size);
BOOL VirtualUnlock(LPVOID address, SIZE_T size);
BOOL PrefetchVirtualMemory(HANDLE process, ULONG_PTR count, PWIN32_MEMORY_RANGE_ENTRY ranges,
                           ULONG flags);

/* Give the contents of pages up. These return their error code. */
DWORD OfferVirtualMemory(PVOID address, SIZE_T size, OFFER_PRIORITY priority);
DWORD ReclaimVirtualMemory(const void *address, SIZE_T size);
DWORD DiscardVirtualMemory(PVOID address, SIZE_T size);

/* List or forget the written pages of MEM_WRITE_WATCH memory. These return 0 on success. */
UINT GetWriteWatch(DWORD flags, PVOID address, SIZE_T size, PVOID *pages, ULONG_PTR *count,
                   LPDWORD granularity);
UINT ResetWriteWatch(LPVOID address, SIZE_T size);

/* The size of a large page, or 0. */
SIZE_T GetLargePageMinimum(void);

/* Make a section, or open the one that has the name. */
HANDLE CreateFileMappingA(HANDLE file, LPSECURITY_ATTRIBUTES security, DWORD protect,
                          DWORD size_high, DWORD size_low, LPCSTR name);
HANDLE CreateFileMappingW(HANDLE file, LPSECURITY_ATTRIBUTES security, DWORD protect,
                          DWORD size_high, DWORD size_low, LPCWSTR name)
    PLACEMAP_WIDE(CreateFileMappingW);
HANDLE CreateFileMappingNumaA(HANDLE file, LPSECURITY_ATTRIBUTES security, DWORD protect,
                              DWORD size_high, DWORD size_low, LPCSTR name, DWORD node);
HANDLE CreateFileMappingNumaW(HANDLE file, LPSECURITY_ATTRIBUTES security, DWORD protect,
                              DWORD size_high, DWORD size_low, LPCWSTR name, DWORD node)
    PLACEMAP_WIDE(CreateFileMappingNumaW);
HANDLE CreateFileMappingFromApp(HANDLE file, PSECURITY_ATTRIBUTES security, ULONG protect,
                                ULONG64 size, PCWSTR name) PLACEMAP_WIDE(CreateFileMappingFromApp);
HANDLE CreateFileMapping2(HANDLE file, SECURITY_ATTRIBUTES *security, ULONG access, ULONG protect,
                          ULONG attributes, ULONG64 size, PCWSTR name,
                          MEM_EXTENDED_PARAMETER *parameters, ULONG count)
    PLACEMAP_WIDE(CreateFileMapping2);
#define CreateFileMapping PLACEMAP_AW(CreateFileMapping)
#define CreateFileMappingNuma PLACEMAP_AW(CreateFileMappingNuma)

/* Open a section by its name. */
HANDLE OpenFileMappingA(DWORD access, BOOL inherit, LPCSTR name);
HANDLE OpenFileMappingW(DWORD access, BOOL inherit, LPCWSTR name) PLACEMAP_WIDE(OpenFileMappingW);
HANDLE OpenFileMappingFromApp(ULONG access, BOOL inherit, PCWSTR name)
    PLACEMAP_WIDE(OpenFileMappingFromApp);
#define OpenFileMapping PLACEMAP_AW(OpenFileMapping)

/* Map a view, with FILE_MAP_* access. */
LPVOID MapViewOfFile(HANDLE section, DWORD access, DWORD offset_high, DWORD offset_low,
                     SIZE_T size);
LPVOID MapViewOfFileEx(HANDLE section, DWORD access, DWORD offset_high, DWORD offset_low,
                       SIZE_T size, LPVOID address);
LPVOID MapViewOfFileExNuma(HANDLE section, DWORD access, DWORD offset_high, DWORD offset_low,
                           SIZE_T size, LPVOID address, DWORD node);
PVOID MapViewOfFileFromApp(HANDLE section, ULONG access, ULONG64 offset, SIZE_T size);

/* Map a view with PAGE_* protection, in any process or in the place of a placeholder. */
PVOID MapViewOfFile3(HANDLE section, HANDLE process, PVOID address, ULONG64 offset, SIZE_T size,
                     ULONG type, ULONG protect, MEM_EXTENDED_PARAMETER *parameters, ULONG count);
PVOID MapViewOfFile3FromApp(HANDLE section, HANDLE process, PVOID address, ULONG64 offset,
                            SIZE_T size, ULONG type, ULONG protect,
                            MEM_EXTENDED_PARAMETER *parameters, ULONG count);
PVOID MapViewOfFileNuma2(HANDLE section, HANDLE process, ULONG64 offset, PVOID address, SIZE_T size,
                         ULONG type, ULONG protect, ULONG node);
#define MapViewOfFile2(...) MapViewOfFileNuma2(__VA_ARGS__, NUMA_NO_PREFERRED_NODE)

/* Unmap the view that holds an address, or write its changes to the file. */
BOOL UnmapViewOfFile(LPCVOID address);
BOOL UnmapViewOfFileEx(PVOID address, ULONG flags);
BOOL UnmapViewOfFile2(HANDLE process, PVOID address, ULONG flags);
BOOL FlushViewOfFile(LPCVOID address, SIZE_T size);

/* Physical frames, which are shown in MEM_PHYSICAL windows. */
BOOL AllocateUserPhysicalPages(HANDLE process, PULONG_PTR count, PULONG_PTR frames);
BOOL AllocateUserPhysicalPagesNuma(HANDLE process, PULONG_PTR count, PULONG_PTR frames, DWORD node);
BOOL MapUserPhysicalPages(PVOID address, ULONG_PTR count, PULONG_PTR frames);
BOOL MapUserPhysicalPagesScatter(PVOID *addresses, ULONG_PTR count, PULONG_PTR frames);
BOOL FreeUserPhysicalPages(HANDLE process, PULONG_PTR count, PULONG_PTR frames);

/* Copy from or to a process. */
BOOL ReadProcessMemory(HANDLE process, LPCVOID address, LPVOID buffer, SIZE_T size, SIZE_T *done);
BOOL WriteProcessMemory(HANDLE process, LPVOID address, LPCVOID buffer, SIZE_T size, SIZE_T *done);

/* Mark call targets, for PlacemapCheckCallTarget. */
BOOL SetProcessValidCallTargets(HANDLE process, PVOID address, SIZE_T size, ULONG count,
                                PCFG_CALL_TARGET_INFO targets);

PLACEMAP_END

/* These calls are of little use without handles and the last error. */
#include "windows.h"

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_MEMORYAPI_COMPANIONS)
#define PLACEMAP_MEMORYAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

typedef enum WIN32_MEMORY_INFORMATION_CLASS { MemoryRegionInfo } WIN32_MEMORY_INFORMATION_CLASS;
typedef struct WIN32_MEMORY_REGION_INFORMATION {
    PVOID AllocationBase;
    ULONG AllocationProtect;
    __extension__ union {
        ULONG Flags;
        struct {
            ULONG Private : 1, MappedDataFile : 1, MappedImage : 1, MappedPageFile : 1;
            ULONG MappedPhysical : 1, DirectMapped : 1, Reserved : 26;
        };
    };
    SIZE_T RegionSize, CommitSize;
} WIN32_MEMORY_REGION_INFORMATION;

typedef enum _MEMORY_RESOURCE_NOTIFICATION_TYPE {
    LowMemoryResourceNotification = 0,
    HighMemoryResourceNotification = 1
} MEMORY_RESOURCE_NOTIFICATION_TYPE;

PLACEMAP_CALL(BOOL, QueryVirtualMemoryInformation,
              (HANDLE process, const void *address, WIN32_MEMORY_INFORMATION_CLASS kind, PVOID information,
               SIZE_T room, PSIZE_T written));

PLACEMAP_CALL(BOOL, GetProcessWorkingSetSize, (HANDLE process, PSIZE_T least, PSIZE_T most));
PLACEMAP_CALL(BOOL, GetProcessWorkingSetSizeEx, (HANDLE process, PSIZE_T least, PSIZE_T most, PDWORD flags));
PLACEMAP_CALL(BOOL, SetProcessWorkingSetSize, (HANDLE process, SIZE_T least, SIZE_T most));
PLACEMAP_CALL(BOOL, SetProcessWorkingSetSizeEx, (HANDLE process, SIZE_T least, SIZE_T most, DWORD flags));
PLACEMAP_CALL(HANDLE, CreateMemoryResourceNotification, (MEMORY_RESOURCE_NOTIFICATION_TYPE kind));
PLACEMAP_CALL(BOOL, QueryMemoryResourceNotification, (HANDLE notification, PBOOL state));

PLACEMAP_END

#endif
