/* A fault that the program's handler passes on. The handler that was there before must get it. */
#include <windows.h>

static LONG WINAPI decline(EXCEPTION_POINTERS *exception) {
    UNREFERENCED_PARAMETER(exception);
    return EXCEPTION_CONTINUE_SEARCH;
}

int main(void) {
    AddVectoredExceptionHandler(1, decline);
    return *(volatile char *)VirtualAlloc(NULL, 1, MEM_RESERVE, PAGE_NOACCESS);
}
