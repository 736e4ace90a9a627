/* What placemap adds to the Windows functions. A call that fails sets the last error. */
#ifndef PLACEMAP_PLACEMAP_H
#define PLACEMAP_PLACEMAP_H

#include "windows.h"

PLACEMAP_BEGIN

/*
 * Stands in for __try. Runs callback(argument), and returns TRUE if that returns. If it faults and no
 * vectored handler resumes it, this abandons it, fills the record if one is given, and returns FALSE.
 * Calls may nest. No destructor runs, and the callback must not leave by longjmp or a C++ exception.
 */
BOOL PlacemapTry(void (*callback)(void *), void *argument, EXCEPTION_RECORD *record);

/*
 * Runs callback(argument), in which the enclosing __try blocks catch nothing. It is for a call into a
 * runtime's managed code, whose faults are that runtime's to handle.
 */
void PlacemapCallHost(void (*callback)(void *), void *argument);

/*
 * Gives this thread a stack for fault handlers, unless it has one. A thread needs it before it touches a
 * guard page in the stack that it runs on. Adding a handler, PlacemapTry and __try do it for their thread.
 * Only this call also puts placemap's signal handler back, if another has displaced it.
 */
BOOL PlacemapPrepareThread(void);

/*
 * Makes commits fail with ERROR_COMMITMENT_LIMIT beyond this many bytes. 0 leaves it to the kernel, and
 * SIZE_MAX takes the limit of the process's cgroup. PLACEMAP_COMMIT_LIMIT sets it from outside.
 */
void PlacemapSetCommitLimit(SIZE_T bytes);

/* Describes the thread's last error, with its cause and remedy. It fills the buffer as snprintf does. */
SIZE_T PlacemapDescribeLastError(char *buffer, SIZE_T size);

/*
 * Lets other processes of this user open this one with OpenProcess. It starts a thread. Starting a
 * program with PLACEMAP_SERVE=1 does the same.
 */
BOOL PlacemapServe(void);

/* From now on, the FromApp calls refuse executable protection with ERROR_ACCESS_DENIED. */
void PlacemapGiveUpCodeGeneration(void);

/*
 * Whether an indirect call to the address is allowed. The second form ends the process with SIGABRT if
 * not. Linux compilers emit no such checks, so only code that calls these is protected.
 */
BOOL PlacemapIsValidCallTarget(const void *address);
void PlacemapCheckCallTarget(const void *address);

/* The node that the kernel agreed to prefer at the address, or NUMA_NO_PREFERRED_NODE. */
DWORD PlacemapGetPreferredNode(const void *address);

/* The descriptor of a section or file, or -1. The handle keeps it. It closes on exec. */
int PlacemapGetDescriptor(HANDLE object);

/* A handle to the section that a descriptor stands for. The caller keeps the descriptor. */
HANDLE PlacemapSectionFromDescriptor(int descriptor);

/* One end of a wrap-around byte buffer, for one thread at a time. It is the Ring of the Rust crate. */
typedef struct PLACEMAP_RING PLACEMAP_RING;

#define PLACEMAP_RING_PRODUCER 1
#define PLACEMAP_RING_CONSUMER 2

/* Makes a ring, and takes one side. The name is UTF-8, or NULL. The capacity rounds up to pages. */
PLACEMAP_RING *PlacemapRingCreate(LPCSTR name, SIZE_T capacity, DWORD side);

/* Takes a side of a ring that exists. Each side can be taken once. */
PLACEMAP_RING *PlacemapRingOpen(LPCSTR name, DWORD side);
PLACEMAP_RING *PlacemapRingFromDescriptor(int descriptor, DWORD side);

/* The descriptor to pass to the peer, which the ring keeps; and the most bytes held at once. */
int PlacemapRingGetDescriptor(PLACEMAP_RING *ring);
SIZE_T PlacemapRingGetCapacity(PLACEMAP_RING *ring);

/*
 * Wait for at least size bytes of space or data, and give their address and full length. Less data than
 * that is the end of the stream. They return NULL with ERROR_NO_DATA if the timeout is 0 and they would
 * wait, ERROR_TIMEOUT, ERROR_BROKEN_PIPE if the consumer has closed, ERROR_PROCESS_ABORTED if the peer
 * was killed, or ERROR_INVALID_DATA if it damaged the header. The timeout may be INFINITE.
 */
void *PlacemapRingSpace(PLACEMAP_RING *ring, SIZE_T size, DWORD milliseconds, SIZE_T *available);
const void *PlacemapRingData(PLACEMAP_RING *ring, SIZE_T size, DWORD milliseconds, SIZE_T *available);

/* Hand the first size bytes of that space or data to the peer. */
BOOL PlacemapRingPublish(PLACEMAP_RING *ring, SIZE_T size);
BOOL PlacemapRingConsume(PLACEMAP_RING *ring, SIZE_T size);

/* Ends the stream for the peer, and frees this end. */
void PlacemapRingClose(PLACEMAP_RING *ring);

PLACEMAP_END

#endif
