/* Between UTF-8 and wide text. The ANSI and OEM code pages are UTF-8. */
#ifndef PLACEMAP_STRINGAPISET_H
#define PLACEMAP_STRINGAPISET_H

#include "windef.h"

PLACEMAP_BEGIN

#define CP_ACP 0
#ifdef PLACEMAP_COMPANIONS
#define CP_OEMCP 1
#endif
#define CP_THREAD_ACP 3
#define CP_UTF8 65001
#define MB_PRECOMPOSED 0x1
#define MB_ERR_INVALID_CHARS 0x8
#define WC_ERR_INVALID_CHARS 0x80

int MultiByteToWideChar(UINT page, DWORD flags, LPCCH from, int length, LPWSTR to, int room)
    PLACEMAP_WIDE(MultiByteToWideChar);
int WideCharToMultiByte(UINT page, DWORD flags, LPCWCH from, int length, LPSTR to, int room,
                        LPCCH substitute, LPBOOL substituted) PLACEMAP_WIDE(WideCharToMultiByte);

PLACEMAP_END

#endif
