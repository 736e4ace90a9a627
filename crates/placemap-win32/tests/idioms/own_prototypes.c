/* A program that declares its calls itself, and reads no header of Windows. */
#include <stddef.h>
#include <unistd.h>

#include "expect.h"

#ifdef __cplusplus
extern "C" {
#endif
__declspec(dllimport) int __stdcall DeleteFileW(const wchar_t *path);
__declspec(dllimport) unsigned __stdcall GetFileAttributesW(const wchar_t *path);
__declspec(dllimport) unsigned __stdcall GetCurrentThreadId(void);
__declspec(dllimport) void *__stdcall GetModuleHandleW(const wchar_t *name);
__declspec(dllimport) void (*__stdcall GetProcAddress(void *module, const char *name))(void);
long __stdcall NtClose(void *object);
long __cdecl _InterlockedDecrement(volatile int *target);
long long __cdecl InterlockedExchangeAdd64(volatile long long *target, long long value);
#ifdef __cplusplus
}
#endif

static void create(const char *path) { fclose(fopen(path, "w")); }

int main(void) {
    volatile int words[2] = {0, 7};
    volatile long long wide = 1;
    int (*looked_up)(const wchar_t *) =
        (int (*)(const wchar_t *))GetProcAddress(GetModuleHandleW(L"kernel32.dll"), "DeleteFileW");

    create("f");
    create("file");
    create("found");
    EXPECT(GetFileAttributesW(L"file") != ~0u && GetFileAttributesW(L"fine") == ~0u);
    EXPECT(DeleteFileW(L"file") && access("file", F_OK) != 0);
    EXPECT(looked_up(L"found") && access("found", F_OK) != 0);
    EXPECT(access("f", F_OK) == 0);

    EXPECT(GetCurrentThreadId() == (unsigned)getpid());
    EXPECT(NtClose(NULL) < 0);
    EXPECT(_InterlockedDecrement(words) == -1 && words[0] == -1 && words[1] == 7);
    EXPECT(InterlockedExchangeAdd64(&wide, 1LL << 40) == 1 && wide == (1LL << 40) + 1);
    return failures;
}
