/* Private heaps, and local, global and aligned memory. */
#if !defined(PLACEMAP_HEAPS_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_HEAPS_H

#include "placemap_types.h"

PLACEMAP_BEGIN

#define HEAP_GROWABLE 0x2
#define HEAP_GENERATE_EXCEPTIONS 0x4
#define HEAP_REALLOC_IN_PLACE_ONLY 0x10
#define HEAP_CREATE_ENABLE_EXECUTE 0x40000
#define PROCESS_HEAP_REGION 0x1
#define PROCESS_HEAP_UNCOMMITTED_RANGE 0x2
#define PROCESS_HEAP_ENTRY_BUSY 0x4
#define PROCESS_HEAP_ENTRY_MOVEABLE 0x10
#define PROCESS_HEAP_ENTRY_DDESHARE 0x20

typedef enum _HEAP_INFORMATION_CLASS {
    HeapCompatibilityInformation = 0,
    HeapEnableTerminationOnCorruption = 1,
    HeapOptimizeResources = 3
} HEAP_INFORMATION_CLASS;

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

PLACEMAP_CALL(HANDLE, HeapCreate, (DWORD flags, SIZE_T initial, SIZE_T most));
PLACEMAP_CALL(BOOL, HeapDestroy, (HANDLE heap));
PLACEMAP_CALL(LPVOID, HeapReAlloc, (HANDLE heap, DWORD flags, LPVOID block, SIZE_T size));
PLACEMAP_CALL(SIZE_T, HeapSize, (HANDLE heap, DWORD flags, LPCVOID block));
PLACEMAP_CALL(BOOL, HeapValidate, (HANDLE heap, DWORD flags, LPCVOID block));
PLACEMAP_CALL(SIZE_T, HeapCompact, (HANDLE heap, DWORD flags));
PLACEMAP_CALL(BOOL, HeapLock, (HANDLE heap));
PLACEMAP_CALL(BOOL, HeapUnlock, (HANDLE heap));
PLACEMAP_CALL(BOOL, HeapSetInformation, (HANDLE heap, HEAP_INFORMATION_CLASS kind, PVOID value, SIZE_T size));
PLACEMAP_CALL(BOOL, HeapQueryInformation,
              (HANDLE heap, HEAP_INFORMATION_CLASS kind, PVOID value, SIZE_T room, PSIZE_T needed));
PLACEMAP_CALL(DWORD, GetProcessHeaps, (DWORD room, PHANDLE heaps));

/* It lists the blocks in use, of a private heap. */
PLACEMAP_CALL(BOOL, HeapWalk, (HANDLE heap, LPPROCESS_HEAP_ENTRY entry));

/* A moveable block's handle is its address, so use the one that a reallocation returns. */
#define LMEM_FIXED 0x0
#define LMEM_MOVEABLE 0x2
#define LMEM_ZEROINIT 0x40
#define LPTR 0x40
#define LHND 0x42
#define GMEM_FIXED 0x0
#define GMEM_MOVEABLE 0x2
#define GMEM_ZEROINIT 0x40
#define GPTR 0x40
#define GHND 0x42

PLACEMAP_CALL(HLOCAL, LocalAlloc, (UINT flags, SIZE_T size));
PLACEMAP_CALL(HLOCAL, LocalReAlloc, (HLOCAL block, SIZE_T size, UINT flags));
PLACEMAP_CALL(SIZE_T, LocalSize, (HLOCAL block));
PLACEMAP_CALL(LPVOID, LocalLock, (HLOCAL block));
PLACEMAP_CALL(BOOL, LocalUnlock, (HLOCAL block));
PLACEMAP_CALL(HLOCAL, LocalHandle, (LPCVOID address));
PLACEMAP_CALL(HGLOBAL, GlobalAlloc, (UINT flags, SIZE_T size));
PLACEMAP_CALL(HGLOBAL, GlobalReAlloc, (HGLOBAL block, SIZE_T size, UINT flags));
PLACEMAP_CALL(SIZE_T, GlobalSize, (HGLOBAL block));
PLACEMAP_CALL(LPVOID, GlobalLock, (HGLOBAL block));
PLACEMAP_CALL(BOOL, GlobalUnlock, (HGLOBAL block));
PLACEMAP_CALL(HGLOBAL, GlobalHandle, (LPCVOID address));
PLACEMAP_CALL(HGLOBAL, GlobalFree, (HGLOBAL block));

PLACEMAP_CALL(void *, _aligned_malloc, (size_t size, size_t alignment));
PLACEMAP_CALL(void *, _aligned_offset_malloc, (size_t size, size_t alignment, size_t offset));
PLACEMAP_CALL(void *, _aligned_realloc, (void *block, size_t size, size_t alignment));
PLACEMAP_CALL(size_t, _aligned_msize, (void *block, size_t alignment, size_t offset));
PLACEMAP_CALL(void, _aligned_free, (void *block));

PLACEMAP_END

#endif
