/* The calls of ntdll, as a program declares them. Their strings are UTF-16 on both systems. */
#define PLACEMAP_COMPANIONS
#include "check.h"

#ifdef __MINGW32__
#pragma GCC system_header
#endif
#include <ntstatus.h>

typedef struct {
    USHORT bytes, room, *units;
} TEXT16;

typedef struct {
    ULONG length;
    HANDLE root;
    TEXT16 *name;
    ULONG flags;
    void *security, *quality;
} ATTRIBUTES;

LONG WINAPI NtCreateSection(HANDLE *, ACCESS_MASK, ATTRIBUTES *, LARGE_INTEGER *, ULONG, ULONG, HANDLE);
LONG WINAPI NtOpenSection(HANDLE *, ACCESS_MASK, ATTRIBUTES *);
LONG WINAPI NtQuerySection(HANDLE, int, void *, SIZE_T, SIZE_T *);
LONG WINAPI NtMapViewOfSection(HANDLE, HANDLE, void **, ULONG_PTR, SIZE_T, LARGE_INTEGER *, SIZE_T *, int, ULONG, ULONG);
LONG WINAPI NtMapViewOfSectionEx(HANDLE, HANDLE, void **, LARGE_INTEGER *, SIZE_T *, ULONG, ULONG, void *, ULONG);
LONG WINAPI NtUnmapViewOfSection(HANDLE, void *);
LONG WINAPI NtUnmapViewOfSectionEx(HANDLE, void *, ULONG);
LONG WINAPI NtAllocateVirtualMemory(HANDLE, void **, ULONG_PTR, SIZE_T *, ULONG, ULONG);
LONG WINAPI NtAllocateVirtualMemoryEx(HANDLE, void **, SIZE_T *, ULONG, ULONG, void *, ULONG);
LONG WINAPI NtProtectVirtualMemory(HANDLE, void **, SIZE_T *, ULONG, ULONG *);
LONG WINAPI NtFreeVirtualMemory(HANDLE, void **, SIZE_T *, ULONG);
LONG WINAPI NtQueryVirtualMemory(HANDLE, const void *, int, void *, SIZE_T, SIZE_T *);
LONG WINAPI NtClose(HANDLE);
ULONG WINAPI RtlNtStatusToDosError(LONG);

#define SELF GetCurrentProcess()

/* The in/out arguments of a call. */
static struct {
    void *base;
    SIZE_T size;
} io;

/* Makes `call` with this base and size in `io`. */
#define WITH(address, length, call) (io.base = (void *)(address), io.size = (length), (call))

#define GIVES(status, call) compare((ULONG)(call), (ULONG)(status), #call, __FILE__, __LINE__)

/* The call gives `status`, and leaves the base and the size as they were. */
#define DECLINES(status, address, length, call)                \
    do {                                                       \
        void *asked = (void *)(address);                       \
        GIVES(status, WITH(asked, length, call));              \
        CHECK(io.base == asked && io.size == (SIZE_T)(length)); \
    } while (0)

/* The call succeeds, and reports this base and size. */
#define REPORTS(address, length, call) \
    do {                               \
        GIVES(0, call);                \
        EQUAL(io.base, address);       \
        EQUAL(io.size, length);        \
    } while (0)
