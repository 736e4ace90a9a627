/* Exceptions: raising one, the filter of last resort, and with PLACEMAP_SEH, __try and __except. */
#if !defined(PLACEMAP_SEH_H) && (defined(PLACEMAP_COMPANIONS) || defined(PLACEMAP_SEH))
#define PLACEMAP_SEH_H

#include "errhandlingapi.h"

PLACEMAP_BEGIN

#define STATUS_NO_MEMORY ((DWORD)0xC0000017)
#define EXCEPTION_NONCONTINUABLE 0x1
#define EXCEPTION_BREAKPOINT ((DWORD)0x80000003)
#define EXCEPTION_DATATYPE_MISALIGNMENT ((DWORD)0x80000002)
#define EXCEPTION_STACK_OVERFLOW ((DWORD)0xC00000FD)

typedef LONG (*PTOP_LEVEL_EXCEPTION_FILTER)(PEXCEPTION_POINTERS exception);
typedef PTOP_LEVEL_EXCEPTION_FILTER LPTOP_LEVEL_EXCEPTION_FILTER;

LPTOP_LEVEL_EXCEPTION_FILTER SetUnhandledExceptionFilter(LPTOP_LEVEL_EXCEPTION_FILTER filter)
    __asm__("placemap_SetUnhandledExceptionFilter");
LONG UnhandledExceptionFilter(PEXCEPTION_POINTERS exception) __asm__("placemap_UnhandledExceptionFilter");
void RaiseException(DWORD code, DWORD flags, DWORD count, const ULONG_PTR *arguments)
    __asm__("placemap_RaiseException");

/* For the macros below only. */
typedef struct PLACEMAP_SEH_FRAME {
    void *state[26];
    PEXCEPTION_POINTERS exception;
} PLACEMAP_SEH_FRAME;
__attribute__((__returns_twice__)) int placemap_SehEnter(PLACEMAP_SEH_FRAME *frame, void *function, size_t site);
void placemap_SehLeave(PLACEMAP_SEH_FRAME *frame);
void placemap_SehVerdict(PLACEMAP_SEH_FRAME *frame, int verdict);
DWORD placemap_SehCode(void *function, size_t site);

PLACEMAP_END

#ifdef PLACEMAP_SEH
/* Nested blocks repeat their names, and local labels are an extension. */
#pragma GCC system_header

#ifdef __cplusplus
/* libstdc++ has a __try of its own, so all its headers must be read before that changes. */
#if __has_include(<bits/stdc++.h>)
extern "C++" {
#include <bits/stdc++.h>
}
#endif
#undef __try
#define PLACEMAP_SEH_SITE const size_t placemap_site = __COUNTER__ + 1
#else
#define PLACEMAP_SEH_SITE sizeof(enum {placemap_site = __COUNTER__})
#endif

/*
 * The entry returns 0 at first, 1 to run the filter on the fault handler's stack, and 2 to run the
 * handler. It never returns 3. The alloca only makes the compiler reach locals by frame pointer.
 */
#define __try                                                                                                    \
    if (PLACEMAP_SEH_SITE) {                                                                                     \
        __label__ placemap_leave;                                                                                \
        {                                                                                                        \
            PLACEMAP_SEH_FRAME placemap_frame __attribute__((__cleanup__(placemap_SehLeave)));                   \
            int placemap_step = placemap_SehEnter(&placemap_frame, __builtin_frame_address(0), placemap_site);   \
            if (placemap_step == 3) placemap_frame.state[0] = __builtin_alloca((size_t)placemap_frame.state[0]); \
            if (placemap_step == 0) {
#define __except(...) PLACEMAP_SEH_EXCEPT(PLACEMAP_SEH_LABEL(__COUNTER__), __VA_ARGS__)
#define PLACEMAP_SEH_LABEL(number) PLACEMAP_SEH_JOIN(placemap_handler_, number)
#define PLACEMAP_SEH_JOIN(name, number) name##number
#define PLACEMAP_SEH_EXCEPT(handler, ...)                                                    \
            } else {                                                                         \
                if (placemap_step == 1) placemap_SehVerdict(&placemap_frame, (__VA_ARGS__)); \
                goto handler;                                                                \
            }                                                                                \
        }                                                                                    \
    placemap_leave: __attribute__((__unused__));                                             \
    } else handler:
#define __leave goto placemap_leave
#define GetExceptionCode() placemap_SehCode(__builtin_frame_address(0), placemap_site)
#define GetExceptionInformation() (placemap_frame.exception)
#endif

#endif
