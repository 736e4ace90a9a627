/* What windows.h adds for a code base that takes its Windows path. */
#if defined(PLACEMAP_AS_WINDOWS) && !defined(PLACEMAP_WINDOWS_PATH_H)
#define PLACEMAP_WINDOWS_PATH_H
#pragma GCC system_header

#include "winbase.h"

/* Code tests these to learn whether it has Windows' types. */
#define _INC_WINDOWS
#define _WINDOWS_

#ifdef __x86_64__
/* On Windows that segment holds the thread's TEB. */
#define __readgsqword(offset) (*(ULONG64 *)((char *)NtCurrentTeb() + (offset)))
#endif

/* In C++ they are functions, which leave std::min and std::numeric_limits alone. */
#if !defined(NOMINMAX) && !defined(min) && !defined(max)
#if defined(__cplusplus) && __cplusplus >= 201103L
extern "C++" {
namespace placemap_windows {
template <class T> T placemap_value(T);
template <class A, class B> constexpr auto min(A a, B b) -> decltype(placemap_value(true ? a : b)) { return a < b ? a : b; }
template <class A, class B> constexpr auto max(A a, B b) -> decltype(placemap_value(true ? a : b)) { return a > b ? a : b; }
}
using namespace placemap_windows;
}
/* Code that finds no such macros makes its own. */
#define min min
#define max max
#elif !defined(__cplusplus)
#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))
#endif
#endif

/*
 * Machine code that a program makes for _WIN64 takes its arguments in Microsoft's registers, and
 * compiled code passes them in others. Nothing can mend that from outside. So each name that asks for
 * executable memory gives a warning, until the build defines PLACEMAP_CODE_IS_CHECKED.
 */
#if defined(__x86_64__) && !defined(PLACEMAP_CODE_IS_CHECKED)
#undef PAGE_EXECUTE
#undef PAGE_EXECUTE_READ
#undef PAGE_EXECUTE_READWRITE
#undef HEAP_CREATE_ENABLE_EXECUTE
#define PAGE_EXECUTE PLACEMAP_WARN_OF_REGISTERS 0x10
#define PAGE_EXECUTE_READ PLACEMAP_WARN_OF_REGISTERS 0x20
#define PAGE_EXECUTE_READWRITE PLACEMAP_WARN_OF_REGISTERS 0x40
#define HEAP_CREATE_ENABLE_EXECUTE PLACEMAP_WARN_OF_REGISTERS 0x40000
#endif

/* On Windows std::filesystem::path::c_str() is wide, and code passes it to the W calls. Here it is narrow. */
#if defined(__cplusplus) && __cplusplus >= 201703L
extern "C++" {
template <class Unit> struct placemap_if_narrow;
template <> struct placemap_if_narrow<char> { typedef void type; };
#define PLACEMAP_TAKES_A_PATH template <class Unit, class = typename placemap_if_narrow<Unit>::type> inline

PLACEMAP_TAKES_A_PATH HANDLE CreateFileW(const Unit *path, DWORD access, DWORD share, LPSECURITY_ATTRIBUTES security,
                                         DWORD disposition, DWORD flags, HANDLE pattern) {
    return CreateFileA(path, access, share, security, disposition, flags, pattern);
}
PLACEMAP_TAKES_A_PATH BOOL DeleteFileW(const Unit *path) { return DeleteFileA(path); }
PLACEMAP_TAKES_A_PATH DWORD GetFileAttributesW(const Unit *path) { return GetFileAttributesA(path); }
PLACEMAP_TAKES_A_PATH BOOL GetFileAttributesExW(const Unit *path, GET_FILEEX_INFO_LEVELS level, LPVOID information) {
    return GetFileAttributesExA(path, level, information);
}
PLACEMAP_TAKES_A_PATH UINT GetDriveTypeW(const Unit *path) { return GetDriveTypeA(path); }
PLACEMAP_TAKES_A_PATH DWORD GetFullPathNameW(const Unit *path, DWORD room, LPWSTR full, LPWSTR *last_part) {
    /* Linux takes no longer path. */
    WCHAR wide[4096];
    return MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, path, -1, wide, ARRAYSIZE(wide))
               ? GetFullPathNameW(wide, room, full, last_part)
               : 0;
}
}
#endif

#endif
