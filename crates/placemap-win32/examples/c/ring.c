/* A wrap-around buffer: one section, mapped twice in a row into a split placeholder. */
#include <stdio.h>
#include <windows.h>

#define SIZE 0x10000

static void require(int succeeded, const char *step) {
    if (!succeeded) {
        fprintf(stderr, "%s failed with error %u\n", step, (unsigned)GetLastError());
        exit(1);
    }
}

int main(void) {
    const char message[] = "this line crosses the seam";
    char *ring = (char *)VirtualAlloc2FromApp(NULL, NULL, 2 * SIZE, MEM_RESERVE | MEM_RESERVE_PLACEHOLDER,
                                              PAGE_NOACCESS, NULL, 0);
    require(ring != NULL, "reserving");
    require(VirtualFree(ring, SIZE, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER), "splitting");

    HANDLE section = CreateFileMappingFromApp(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, SIZE, NULL);
    require(section != NULL, "making the section");
    for (int half = 0; half < 2; half++) {
        require(MapViewOfFile3FromApp(section, GetCurrentProcess(), ring + half * SIZE, 0, SIZE,
                                      MEM_REPLACE_PLACEHOLDER, PAGE_READWRITE, NULL, 0) != NULL,
                "mapping");
    }
    CloseHandle(section);

    /* One copy runs past the end, and its tail appears at the start. */
    memcpy(ring + SIZE - 10, message, sizeof message);
    printf("written at the end: %s\n", ring + SIZE - 10);
    printf("read at the start:  %s\n", ring);

    require(UnmapViewOfFile(ring) && UnmapViewOfFile(ring + SIZE), "unmapping");
    return 0;
}
