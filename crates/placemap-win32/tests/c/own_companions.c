/* A port that has written its own companions. It must still compile, and link statically. */
#include <windows.h>

typedef int CRITICAL_SECTION, SRWLOCK;
enum { WAIT_OBJECT_0, InterlockedIncrement };

int EnterCriticalSection(CRITICAL_SECTION *section) { return ++*section; }
int TlsAlloc(void) { return 2; }
int NtClose(void) { return 3; }
FORCEINLINE int four(void) { return 4; }

int main(void) {
    CRITICAL_SECTION section = 0;
    FARPROC found = GetProcAddress(GetModuleHandleA("kernel32"), "VirtualAlloc2");
    return !found || EnterCriticalSection(&section) + TlsAlloc() + NtClose() + four() != 10;
}
