/* One header of a program declares calls, and another then includes windows.h. */
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif
int DeleteFileW(const wchar_t *path);
unsigned GetCurrentThreadId(void);
int InterlockedIncrement(volatile int *target);
#ifdef __cplusplus
}
#endif

static int early(volatile int *count) { return !DeleteFileW(L"missing") && GetCurrentThreadId() && InterlockedIncrement(count); }

#include <windows.h>

#include "expect.h"

int main(void) {
    volatile LONG count = 0;
    fclose(fopen("m", "w"));
    EXPECT(early(&count) && InterlockedIncrement(&count) == 2);
    EXPECT(!DeleteFileW(L"missing") && DeleteFileW(L"m"));
    return failures;
}
