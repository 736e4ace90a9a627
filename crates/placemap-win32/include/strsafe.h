/* Strings that are cut to fit their buffers. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<strsafe.h>)
#pragma GCC system_header
#include_next <strsafe.h>
#elif defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_STRSAFE_H)
#define PLACEMAP_STRSAFE_H

#include "windows.h"

#include "tchar.h"

#define STRSAFE_MAX_CCH 2147483647
#define STRSAFE_E_INSUFFICIENT_BUFFER ((HRESULT)0x8007007A)
#define STRSAFE_E_INVALID_PARAMETER ((HRESULT)0x80070057)

#define PLACEMAP_STRING_CALLS(form, unit)                                                             \
    static __inline__ HRESULT StringCchLength##form(const unit *text, size_t most, size_t *length) {  \
        size_t count = 0;                                                                             \
        while (text && count < most && text[count]) count++;                                          \
        if (length) *length = count < most ? count : 0;                                               \
        return text && count < most ? S_OK : STRSAFE_E_INVALID_PARAMETER;                             \
    }                                                                                                 \
    static __inline__ HRESULT StringCchCopyN##form(unit *to, size_t room, const unit *from, size_t most) { \
        if (!room || room > STRSAFE_MAX_CCH) return STRSAFE_E_INVALID_PARAMETER;                      \
        for (; --room && most && *from; most--) *to++ = *from++;                                      \
        *to = 0;                                                                                      \
        return most && *from ? STRSAFE_E_INSUFFICIENT_BUFFER : S_OK;                                  \
    }                                                                                                 \
    static __inline__ HRESULT StringCchCopy##form(unit *to, size_t room, const unit *from) {          \
        return StringCchCopyN##form(to, room, from, STRSAFE_MAX_CCH);                                 \
    }                                                                                                 \
    static __inline__ HRESULT StringCchCat##form(unit *to, size_t room, const unit *from) {           \
        size_t used;                                                                                  \
        HRESULT result = StringCchLength##form(to, room, &used);                                      \
        return FAILED(result) ? result : StringCchCopy##form(to + used, room - used, from);           \
    }
PLACEMAP_STRING_CALLS(A, char)
PLACEMAP_STRING_CALLS(W, WCHAR)

static __inline__ HRESULT StringCchPrintfA(char *to, size_t room, const char *format, ...) {
    int length;
    va_list values;
    va_start(values, format);
    length = placemap_PrintToBuffer(to, room, format, 1, placemap_printing(0), values);
    va_end(values);
    return length < 0 || !room ? STRSAFE_E_INVALID_PARAMETER : (size_t)length < room ? S_OK : STRSAFE_E_INSUFFICIENT_BUFFER;
}

#if __SIZEOF_WCHAR_T__ == 4 && !defined(PLACEMAP_UTF16)
static __inline__ HRESULT StringCchPrintfW(WCHAR *to, size_t room, const WCHAR *format, ...) {
    int length;
    va_list values;
    if (!room) return STRSAFE_E_INVALID_PARAMETER;
    va_start(values, format);
    length = placemap_vswprintf(to, room, format, values);
    va_end(values);
    return length < 0 ? STRSAFE_E_INSUFFICIENT_BUFFER : S_OK;
}
#endif

#define StringCchLength PLACEMAP_AW(StringCchLength)
#define StringCchCopy PLACEMAP_AW(StringCchCopy)
#define StringCchCopyN PLACEMAP_AW(StringCchCopyN)
#define StringCchCat PLACEMAP_AW(StringCchCat)
#define StringCchPrintf PLACEMAP_AW(StringCchPrintf)

#endif
