/* With PLACEMAP_SEH_MARKED, only the functions that are marked go without optimisation. */
#define PLACEMAP_SEH
#define PLACEMAP_SEH_MARKED
#include <windows.h>

MARK static int readable_pages(volatile char *start) {
    int count = 0;
    __try {
        while (!start[count * 65536L]) count++;
    } __except (EXCEPTION_EXECUTE_HANDLER) {
    }
    return count;
}

int main(void) {
    char *start = (char *)VirtualAlloc(NULL, 4 << 16, MEM_RESERVE, PAGE_READWRITE);
    int known = 0;
    VirtualAlloc(start, 3 << 16, MEM_COMMIT, PAGE_READWRITE);
    return readable_pages(start) != 3 || !__builtin_constant_p(known);
}
