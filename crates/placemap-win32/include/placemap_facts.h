/* Facts about memory, processors, time and the environment. */
#if !defined(PLACEMAP_FACTS_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_FACTS_H

#include "placemap_types.h"

PLACEMAP_BEGIN

/* Memory. */
typedef struct _MEMORYSTATUS {
    DWORD dwLength, dwMemoryLoad;
    SIZE_T dwTotalPhys, dwAvailPhys, dwTotalPageFile, dwAvailPageFile, dwTotalVirtual, dwAvailVirtual;
} MEMORYSTATUS, *LPMEMORYSTATUS;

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

#define PROCESS_SET_QUOTA 0x100
#define QUOTA_LIMITS_HARDWS_MIN_ENABLE 0x1
#define QUOTA_LIMITS_HARDWS_MIN_DISABLE 0x2
#define QUOTA_LIMITS_HARDWS_MAX_ENABLE 0x4
#define QUOTA_LIMITS_HARDWS_MAX_DISABLE 0x8

PLACEMAP_CALL(void, GlobalMemoryStatus, (LPMEMORYSTATUS status));
PLACEMAP_CALL(BOOL, GetPhysicallyInstalledSystemMemory, (PULONGLONG kilobytes));
PLACEMAP_CALL(BOOL, QueryVirtualMemoryInformation,
              (HANDLE process, const void *address, WIN32_MEMORY_INFORMATION_CLASS kind, PVOID information,
               SIZE_T room, PSIZE_T written));
PLACEMAP_CALL(BOOL, IsBadReadPtr, (const void *address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadWritePtr, (LPVOID address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadHugeReadPtr, (const void *address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadHugeWritePtr, (LPVOID address, UINT_PTR size));
PLACEMAP_CALL(BOOL, IsBadCodePtr, (FARPROC function));
PLACEMAP_CALL(BOOL, IsBadStringPtrA, (LPCSTR text, UINT_PTR most));
PLACEMAP_WIDE_CALL(BOOL, IsBadStringPtrW, (LPCWSTR text, UINT_PTR most));
#define IsBadStringPtr PLACEMAP_AW(IsBadStringPtr)
PLACEMAP_CALL(BOOL, GetProcessWorkingSetSize, (HANDLE process, PSIZE_T least, PSIZE_T most));
PLACEMAP_CALL(BOOL, GetProcessWorkingSetSizeEx, (HANDLE process, PSIZE_T least, PSIZE_T most, PDWORD flags));
PLACEMAP_CALL(BOOL, SetProcessWorkingSetSize, (HANDLE process, SIZE_T least, SIZE_T most));
PLACEMAP_CALL(BOOL, SetProcessWorkingSetSizeEx, (HANDLE process, SIZE_T least, SIZE_T most, DWORD flags));
PLACEMAP_CALL(HANDLE, CreateMemoryResourceNotification, (MEMORY_RESOURCE_NOTIFICATION_TYPE kind));
PLACEMAP_CALL(BOOL, QueryMemoryResourceNotification, (HANDLE notification, PBOOL state));

/* Modules. */
#define GET_MODULE_HANDLE_EX_FLAG_PIN 0x1
#define GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT 0x2
#define GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS 0x4
PLACEMAP_CALL(BOOL, GetModuleHandleExA, (DWORD flags, LPCSTR name, HMODULE *module));
PLACEMAP_WIDE_CALL(BOOL, GetModuleHandleExW, (DWORD flags, LPCWSTR name, HMODULE *module));
#define GetModuleHandleEx PLACEMAP_AW(GetModuleHandleEx)
PLACEMAP_CALL(DWORD, GetModuleFileNameA, (HMODULE module, LPSTR path, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, GetModuleFileNameW, (HMODULE module, LPWSTR path, DWORD room));
#define GetModuleFileName PLACEMAP_AW(GetModuleFileName)

/* Processors. Group g holds the kernel's processors from 64 * g. */
typedef struct _PROCESSOR_NUMBER {
    WORD Group;
    BYTE Number, Reserved;
} PROCESSOR_NUMBER, *PPROCESSOR_NUMBER;
typedef struct _GROUP_AFFINITY {
    KAFFINITY Mask;
    WORD Group, Reserved[3];
} GROUP_AFFINITY, *PGROUP_AFFINITY;

#define ALL_PROCESSOR_GROUPS 0xFFFF
#define PF_COMPARE_EXCHANGE_DOUBLE 2
#define PF_XMMI_INSTRUCTIONS_AVAILABLE 6
#define PF_XMMI64_INSTRUCTIONS_AVAILABLE 10
#define PF_NX_ENABLED 12
#define PF_SSE3_INSTRUCTIONS_AVAILABLE 13
#define PF_COMPARE_EXCHANGE128 14
#define PF_ARM_NEON_INSTRUCTIONS_AVAILABLE 19
#define PF_ARM_V8_CRYPTO_INSTRUCTIONS_AVAILABLE 30
#define PF_ARM_V8_CRC32_INSTRUCTIONS_AVAILABLE 31
#define PF_ARM_V81_ATOMIC_INSTRUCTIONS_AVAILABLE 34
#define PF_SSE4_2_INSTRUCTIONS_AVAILABLE 38
#define PF_AVX_INSTRUCTIONS_AVAILABLE 39
#define PF_AVX2_INSTRUCTIONS_AVAILABLE 40

PLACEMAP_CALL(BOOL, IsProcessorFeaturePresent, (DWORD feature));
PLACEMAP_CALL(DWORD, GetCurrentProcessorNumber, (void));
PLACEMAP_CALL(void, GetCurrentProcessorNumberEx, (PPROCESSOR_NUMBER processor));
PLACEMAP_CALL(DWORD, GetActiveProcessorCount, (WORD group));
PLACEMAP_CALL(DWORD, GetMaximumProcessorCount, (WORD group));
PLACEMAP_CALL(WORD, GetActiveProcessorGroupCount, (void));
PLACEMAP_CALL(WORD, GetMaximumProcessorGroupCount, (void));
PLACEMAP_CALL(BOOL, GetNumaProcessorNodeEx, (PPROCESSOR_NUMBER processor, PUSHORT node));
PLACEMAP_CALL(BOOL, GetNumaNodeProcessorMask, (UCHAR node, PULONGLONG mask));
PLACEMAP_CALL(BOOL, GetNumaNodeProcessorMaskEx, (USHORT node, PGROUP_AFFINITY mask));
PLACEMAP_CALL(BOOL, GetNumaAvailableMemoryNode, (UCHAR node, PULONGLONG bytes));
PLACEMAP_CALL(BOOL, GetNumaAvailableMemoryNodeEx, (USHORT node, PULONGLONG bytes));
PLACEMAP_CALL(BOOL, GetProcessAffinityMask, (HANDLE process, PDWORD_PTR own, PDWORD_PTR machine));
PLACEMAP_CALL(DWORD_PTR, SetThreadAffinityMask, (HANDLE thread, DWORD_PTR mask));
PLACEMAP_CALL(BOOL, GetThreadGroupAffinity, (HANDLE thread, PGROUP_AFFINITY affinity));
PLACEMAP_CALL(BOOL, SetThreadGroupAffinity,
              (HANDLE thread, const GROUP_AFFINITY *affinity, PGROUP_AFFINITY before));

/* Time. */
PLACEMAP_CALL(BOOL, QueryPerformanceCounter, (LARGE_INTEGER *count));
PLACEMAP_CALL(BOOL, QueryPerformanceFrequency, (LARGE_INTEGER *frequency));
PLACEMAP_CALL(void, GetSystemTimePreciseAsFileTime, (LPFILETIME now));
PLACEMAP_CALL(BOOL, GetProcessTimes,
              (HANDLE process, LPFILETIME created, LPFILETIME ended, LPFILETIME kernel, LPFILETIME user));
PLACEMAP_CALL(BOOL, GetThreadTimes,
              (HANDLE thread, LPFILETIME created, LPFILETIME ended, LPFILETIME kernel, LPFILETIME user));

/* The environment is the C library's. A name matches in any case. */
PLACEMAP_CALL(DWORD, GetEnvironmentVariableA, (LPCSTR name, LPSTR value, DWORD room));
PLACEMAP_WIDE_CALL(DWORD, GetEnvironmentVariableW, (LPCWSTR name, LPWSTR value, DWORD room));
#define GetEnvironmentVariable PLACEMAP_AW(GetEnvironmentVariable)
PLACEMAP_CALL(BOOL, SetEnvironmentVariableA, (LPCSTR name, LPCSTR value));
PLACEMAP_WIDE_CALL(BOOL, SetEnvironmentVariableW, (LPCWSTR name, LPCWSTR value));
#define SetEnvironmentVariable PLACEMAP_AW(SetEnvironmentVariable)
PLACEMAP_CALL(DWORD, GetTempPathA, (DWORD room, LPSTR path));
PLACEMAP_WIDE_CALL(DWORD, GetTempPathW, (DWORD room, LPWSTR path));
#define GetTempPath PLACEMAP_AW(GetTempPath)
PLACEMAP_CALL(DWORD, GetFullPathNameA, (LPCSTR path, DWORD room, LPSTR full, LPSTR *last_part));
PLACEMAP_WIDE_CALL(DWORD, GetFullPathNameW, (LPCWSTR path, DWORD room, LPWSTR full, LPWSTR *last_part));
#define GetFullPathName PLACEMAP_AW(GetFullPathName)
PLACEMAP_WIDE_CALL(WCHAR *, _wgetenv, (const WCHAR *name));

/* The version is 10.0.19044. */
#define VER_PLATFORM_WIN32_WINDOWS 1
#define VER_PLATFORM_WIN32_NT 2
#define VER_NT_WORKSTATION 1
#define PLACEMAP_VERSION_FIELDS(unit)                                                       \
    DWORD dwOSVersionInfoSize, dwMajorVersion, dwMinorVersion, dwBuildNumber, dwPlatformId; \
    unit szCSDVersion[128]
#define PLACEMAP_VERSION_MORE                              \
    WORD wServicePackMajor, wServicePackMinor, wSuiteMask; \
    BYTE wProductType, wReserved
typedef struct _OSVERSIONINFOA {
    PLACEMAP_VERSION_FIELDS(CHAR);
} OSVERSIONINFOA, *LPOSVERSIONINFOA;
typedef struct _OSVERSIONINFOW {
    PLACEMAP_VERSION_FIELDS(WCHAR);
} OSVERSIONINFOW, *LPOSVERSIONINFOW, RTL_OSVERSIONINFOW, *PRTL_OSVERSIONINFOW;
typedef struct _OSVERSIONINFOEXA {
    PLACEMAP_VERSION_FIELDS(CHAR);
    PLACEMAP_VERSION_MORE;
} OSVERSIONINFOEXA, *LPOSVERSIONINFOEXA;
typedef struct _OSVERSIONINFOEXW {
    PLACEMAP_VERSION_FIELDS(WCHAR);
    PLACEMAP_VERSION_MORE;
} OSVERSIONINFOEXW, *LPOSVERSIONINFOEXW, RTL_OSVERSIONINFOEXW, *PRTL_OSVERSIONINFOEXW;
typedef PLACEMAP_AW(OSVERSIONINFO) OSVERSIONINFO, *LPOSVERSIONINFO;
typedef PLACEMAP_AW(OSVERSIONINFOEX) OSVERSIONINFOEX, *LPOSVERSIONINFOEX;

PLACEMAP_CALL(DWORD, GetVersion, (void));
PLACEMAP_CALL(BOOL, GetVersionExA, (LPOSVERSIONINFOA version));
PLACEMAP_WIDE_CALL(BOOL, GetVersionExW, (LPOSVERSIONINFOW version));
#define GetVersionEx PLACEMAP_AW(GetVersionEx)

/* Debuggers. */
PLACEMAP_CALL(BOOL, IsDebuggerPresent, (void));
PLACEMAP_CALL(void, DebugBreak, (void));
#define __debugbreak DebugBreak
PLACEMAP_CALL(void, OutputDebugStringA, (LPCSTR text));
PLACEMAP_WIDE_CALL(void, OutputDebugStringW, (LPCWSTR text));
#define OutputDebugString PLACEMAP_AW(OutputDebugString)

PLACEMAP_END

#endif
