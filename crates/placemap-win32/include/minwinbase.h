/* Types and flags that several groups of companions share. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<minwinbase.h>)
#pragma GCC system_header
#include_next <minwinbase.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_MINWINBASE_H)
#define PLACEMAP_MINWINBASE_H

#include "windef.h"
#include "winerror.h"
#include "winnt.h"

PLACEMAP_BEGIN

#define STILL_ACTIVE ((DWORD)259)
typedef DWORD (*LPTHREAD_START_ROUTINE)(LPVOID argument), (*PTHREAD_START_ROUTINE)(LPVOID argument);

typedef struct _SYSTEMTIME {
    WORD wYear, wMonth, wDayOfWeek, wDay, wHour, wMinute, wSecond, wMilliseconds;
} SYSTEMTIME, *PSYSTEMTIME, *LPSYSTEMTIME;

#define LOCKFILE_FAIL_IMMEDIATELY 0x1
#define LOCKFILE_EXCLUSIVE_LOCK 0x2

typedef enum _GET_FILEEX_INFO_LEVELS {
    GetFileExInfoStandard = 0,
    GetFileExMaxInfoLevel = 1
} GET_FILEEX_INFO_LEVELS;

#define PROCESS_HEAP_REGION 0x1
#define PROCESS_HEAP_UNCOMMITTED_RANGE 0x2
#define PROCESS_HEAP_ENTRY_BUSY 0x4
#define PROCESS_HEAP_ENTRY_MOVEABLE 0x10
#define PROCESS_HEAP_ENTRY_DDESHARE 0x20

typedef struct _PROCESS_HEAP_ENTRY {
    PVOID lpData;
    DWORD cbData;
    BYTE cbOverhead, iRegionIndex;
    WORD wFlags;
    __extension__ union {
        struct {
            HANDLE hMem;
            DWORD dwReserved[3];
        } Block;
        struct {
            DWORD dwCommittedSize, dwUnCommittedSize;
            LPVOID lpFirstBlock, lpLastBlock;
        } Region;
    };
} PROCESS_HEAP_ENTRY, *PPROCESS_HEAP_ENTRY, *LPPROCESS_HEAP_ENTRY;

#define LMEM_FIXED 0x0
#define LMEM_MOVEABLE 0x2
#define LMEM_ZEROINIT 0x40
#define LMEM_MODIFY 0x80
#define LMEM_LOCKCOUNT 0xFF
#define LMEM_DISCARDABLE 0xF00
#define LMEM_DISCARDED 0x4000
#define LMEM_INVALID_HANDLE 0x8000
#define LPTR 0x40
#define LHND 0x42
#define LocalDiscard(handle) LocalReAlloc(handle, 0, LMEM_MOVEABLE)

PLACEMAP_END

#endif
#include "windows.h"
#endif
