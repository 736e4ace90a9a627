/*
 * Maps each PE file that it is given as an image, and prints every region with a digest of its bytes.
 * Two implementations of the model must print the same. Usage: image FILE...
 */
#include <stdio.h>
#include <windows.h>

static void print_image(const char *path) {
    HANDLE file = CreateFileA(path, GENERIC_READ, FILE_SHARE_READ, NULL, OPEN_EXISTING, 0, NULL);
    HANDLE section = CreateFileMappingA(file, NULL, PAGE_READONLY | SEC_IMAGE, 0, 0, NULL);
    BYTE *base = (BYTE *)MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0), *at = base;
    MEMORY_BASIC_INFORMATION info;
    if (!base) {
        fprintf(stderr, "%s: error %u\n", path, (unsigned)GetLastError());
        exit(1);
    }
    for (; VirtualQuery(at, &info, sizeof info) && info.AllocationBase == base; at += info.RegionSize) {
        DWORD digest = 0;
        for (SIZE_T i = 0; i < info.RegionSize && info.Protect > PAGE_NOACCESS; i++) digest = digest * 31 + at[i];
        printf("%s +%x: %x bytes, state %x, type %x, protection %x of %x, digest %08x\n", path,
               (unsigned)(at - base), (unsigned)info.RegionSize, (unsigned)info.State, (unsigned)info.Type,
               (unsigned)info.Protect, (unsigned)info.AllocationProtect, (unsigned)digest);
    }
    if (!UnmapViewOfFile(base) || !CloseHandle(section) || !CloseHandle(file)) exit(1);
}

int main(int count, char **arguments) {
    for (int i = 1; i < count; i++) print_image(arguments[i]);
    return count < 2;
}
