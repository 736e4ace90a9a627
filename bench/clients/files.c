#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "turn.h"

#ifdef PLACEMAP_AS_WINDOWS
#include <windows.h>

static void map_file(int step) {
    HANDLE file = CreateFileA("data", GENERIC_READ, FILE_SHARE_READ, NULL, OPEN_EXISTING, 0, NULL);
    HANDLE section = CreateFileMappingA(file, NULL, PAGE_READONLY, 0, 0, NULL);
    const char *view = MapViewOfFile(section, FILE_MAP_READ, 0, 0, 0);
    NEED(view && !view[step] && UnmapViewOfFile(view) && CloseHandle(section) && CloseHandle(file));
}
#else
static void map_file(int step) {
    struct stat facts;
    int file = open("data", O_RDONLY);
    NEED(!fstat(file, &facts));
    char *view = mmap(NULL, facts.st_size, PROT_READ, MAP_SHARED, file, 0);
    NEED(view != MAP_FAILED && !view[step] && !munmap(view, facts.st_size) && !close(file));
}
#endif

int main(void) {
    NEED(!ftruncate(creat("data", 0644), 65536));
    measure("Open, map, read and close a file", 10000, map_file);
    return 0;
}
