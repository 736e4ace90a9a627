/* The same source, with TCHAR narrow or wide. */
#include <tchar.h>
#include <windows.h>

int _tmain(void) {
    TCHAR name[] = TEXT("name");
    _tprintf(_T("%s|%4s|%c|%d%%|"), name, _T("ab"), _T('x'), 7);
    printf("%d\n", (int)_tcslen(name));
    return !GetModuleHandle(TEXT("kernel32.dll"));
}
