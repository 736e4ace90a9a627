/* The console. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<wincon.h>)
#pragma GCC system_header
#include_next <wincon.h>
#else
#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_WINCON_H)
#define PLACEMAP_WINCON_H

#include "minwinbase.h"

PLACEMAP_BEGIN

typedef struct _COORD {
    SHORT X, Y;
} COORD;
typedef struct _SMALL_RECT {
    SHORT Left, Top, Right, Bottom;
} SMALL_RECT;
typedef struct _CONSOLE_SCREEN_BUFFER_INFO {
    COORD dwSize, dwCursorPosition;
    WORD wAttributes;
    SMALL_RECT srWindow;
    COORD dwMaximumWindowSize;
} CONSOLE_SCREEN_BUFFER_INFO, *PCONSOLE_SCREEN_BUFFER_INFO;

PLACEMAP_CALL(BOOL, GetConsoleScreenBufferInfo, (HANDLE console, PCONSOLE_SCREEN_BUFFER_INFO information));
PLACEMAP_CALL(BOOL, WriteConsoleA,
              (HANDLE console, const void *text, DWORD count, LPDWORD done, LPVOID reserved));
PLACEMAP_WIDE_CALL(BOOL, WriteConsoleW,
                   (HANDLE console, const void *text, DWORD count, LPDWORD done, LPVOID reserved));
#define WriteConsole PLACEMAP_AW(WriteConsole)

PLACEMAP_END

#endif
#include "windows.h"
#endif
