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

static __inline__ HRESULT placemap_print_cut(void *to, size_t room, const void *format, size_t unit,
                                             struct placemap_marks marks, va_list values) {
    int length;
    if (!room) return STRSAFE_E_INVALID_PARAMETER;
    length = placemap_PrintToBuffer(to, room, format, unit, PLACEMAP_PRINTED_LONG, marks, values);
    /* Only a narrow print tells text that was cut from a failure. */
    if (length < 0) return unit == 1 ? STRSAFE_E_INVALID_PARAMETER : STRSAFE_E_INSUFFICIENT_BUFFER;
    return (size_t)length < room ? S_OK : STRSAFE_E_INSUFFICIENT_BUFFER;
}

#ifdef PLACEMAP_OVERLOAD
#define PLACEMAP_STRING_OVERLOAD(name, unit)                                                                         \
    extern "C++" {                                                                                                   \
    PLACEMAP_OVERLOAD(name, placemap_typed_##name, (unit *to, size_t room, const unit *format),                      \
                      (to, room, format))                                                                            \
    }
#else
#define PLACEMAP_STRING_OVERLOAD(name, unit)
#endif

#define PLACEMAP_STRING_PRINT(name, unit)                                                                            \
    static __inline__ HRESULT name(unit *to, size_t room, const unit *format, ...) {                                 \
        PLACEMAP_WITH_VALUES(placemap_print_cut(to, room, format, sizeof *format, placemap_marks_of(0, 0, 0), values)); \
    }                                                                                                                \
    static __inline__ HRESULT placemap_typed_##name(struct placemap_marks marks, unit *to, size_t room,              \
                                                    const unit *format, ...) {                                       \
        PLACEMAP_WITH_VALUES(placemap_print_cut(to, room, format, sizeof *format, marks, values));                   \
    }                                                                                                                \
    PLACEMAP_STRING_OVERLOAD(name, unit)

PLACEMAP_STRING_PRINT(StringCchPrintfA, char)
#ifdef PLACEMAP_MARKS_3
#define StringCchPrintfA(...) placemap_typed_StringCchPrintfA(PLACEMAP_MARKS_3(__VA_ARGS__), __VA_ARGS__)
#endif

#if __SIZEOF_WCHAR_T__ == 4 && !defined(PLACEMAP_UTF16)
PLACEMAP_STRING_PRINT(StringCchPrintfW, WCHAR)
#ifdef PLACEMAP_MARKS_3
#define StringCchPrintfW(...) placemap_typed_StringCchPrintfW(PLACEMAP_MARKS_3(__VA_ARGS__), __VA_ARGS__)
#endif
#endif

#define StringCchLength PLACEMAP_AW(StringCchLength)
#define StringCchCopy PLACEMAP_AW(StringCchCopy)
#define StringCchCopyN PLACEMAP_AW(StringCchCopyN)
#define StringCchCat PLACEMAP_AW(StringCchCat)
#define StringCchPrintf PLACEMAP_AW(StringCchPrintf)

#endif
