/*
 * One side of every exchange between processes. Two copies run on different releases of the library.
 * `peer host GUEST` makes the objects and starts the other program, which opens them.
 */
#include <placemap.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define NEED(condition) \
    if (!(condition)) return printf("line %d failed with error %u\n", __LINE__, GetLastError()), 1
#define SIZE (1 << 20)

static char sent[SIZE], got[SIZE];

static int guest(const char *name, const char *ring_name) {
    HANDLE section = OpenFileMappingA(FILE_MAP_ALL_ACCESS, FALSE, name), given;
    HANDLE host = OpenProcess(PROCESS_ALL_ACCESS, FALSE, (DWORD)getppid());
    PLACEMAP_RING *ring = PlacemapRingOpen(ring_name, PLACEMAP_RING_PRODUCER);
    char *view = MapViewOfFile(section, FILE_MAP_WRITE, 0, 0, 0), *remote;
    MEMORY_BASIC_INFORMATION info;
    SIZE_T room;
    void *space;
    NEED(view && host && ring && view[0] == 1 && VirtualAlloc(view + 65536, 1, MEM_COMMIT, PAGE_READWRITE));
    view[65536] = 2;
    NEED(remote = VirtualAllocEx(host, NULL, SIZE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE));
    memset(sent, 3, SIZE);
    NEED(WriteProcessMemory(host, remote, sent, SIZE, NULL) && ReadProcessMemory(host, remote, got, SIZE, NULL));
    NEED(!memcmp(sent, got, SIZE) && VirtualQueryEx(host, remote, &info, sizeof info) && info.RegionSize == SIZE);
    NEED(remote = MapViewOfFile2(section, host, 0, NULL, 0, 0, PAGE_READONLY));
    NEED(ReadProcessMemory(host, remote, got, 1, NULL) && got[0] == 1 && UnmapViewOfFile2(host, remote, 0));
    NEED(DuplicateHandle(GetCurrentProcess(), section, host, &given, 0, FALSE, DUPLICATE_SAME_ACCESS));
    usleep(20000);
    NEED(space = PlacemapRingSpace(ring, sizeof given, INFINITE, &room));
    memcpy(space, &given, sizeof given);
    NEED(PlacemapRingPublish(ring, sizeof given));
    PlacemapRingClose(ring);
    return 0;
}

int main(int count, char **arguments) {
    char name[40], ring_name[40], *view;
    PLACEMAP_RING *ring;
    const HANDLE *given;
    SIZE_T length;
    int status = 1;
    NEED(count == 3);
    if (strcmp(arguments[1], "host")) return guest(arguments[1], arguments[2]);
    sprintf(name, "peer-%d", getpid()), sprintf(ring_name, "peer-ring-%d", getpid());
    view = MapViewOfFile(CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE | SEC_RESERVE, 0, SIZE, name), FILE_MAP_WRITE, 0, 0, 0);
    NEED(view && VirtualAlloc(view, 1, MEM_COMMIT, PAGE_READWRITE) && PlacemapServe());
    NEED(ring = PlacemapRingCreate(ring_name, 1, PLACEMAP_RING_CONSUMER));
    view[0] = 1;
    if (!fork()) _exit(execl(arguments[2], "peer", name, ring_name, (char *)NULL));
    NEED((given = PlacemapRingData(ring, sizeof *given, 20000, &length)) && length == sizeof *given);
    NEED(view[65536] == 2 && (view = MapViewOfFile(*given, FILE_MAP_READ, 0, 0, 0)) && view[0] == 1);
    NEED(wait(&status) > 0 && !status);
    return 0;
}
