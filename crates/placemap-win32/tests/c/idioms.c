/* What programs write around their memory calls. */
#define PLACEMAP_COMPANIONS 1
#include <fibersapi.h>
#include <intsafe.h>
#include <io.h>
#include <malloc.h>
#include <strsafe.h>
#include <synchapi.h>
#include <tchar.h>

#if WINVER < 0x0A00 || O_BINARY
#error "the version is too old"
#endif

static __declspec(thread) int own;
static FORCEINLINE int next(void) { return ++own; }
__declspec(noinline) static int second(void) { return next() + next(); }

void __cdecl _tmain(int count, TCHAR **arguments) {
    TCHAR text[6];
    SIZE_T sum;
    StringCchPrintf(text, 6, _T("%s%I32d"), arguments[count - 1], second());
    _tprintf(_T("%s %Iu %I64u %d\n"), text, (SIZE_T)1 << 33, 1ULL << 40, FAILED(SIZETAdd(MAXSIZE_T, 1, &sum)));
}
