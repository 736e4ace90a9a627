/* What Windows sources take for granted once they include windows.h. It only has to compile. */
#include <windows.h>

#if !WINAPI_FAMILY_PARTITION(WINAPI_PARTITION_DESKTOP)
#error "a program that names no family is a desktop program"
#endif

typedef void(CALLBACK *Visitor)(_In_opt_ LPVOID context);

int __cdecl name_is_set(_In_ LPCSTR name) {
    return strlen(name) > 0 && errno != ENOMEM;
}

HANDLE WINAPI open_and_clear(_Out_ LARGE_INTEGER *size, _Inout_ PVOID page) {
    const TCHAR *name = TEXT("name");
    ZeroMemory(size, sizeof *size);
    FillMemory(page, 8, 1);
    MoveMemory(page, size, sizeof *size);
    SecureZeroMemory(page, size->LowPart);
    return OpenFileMapping(FILE_MAP_READ, FALSE, name);
}
