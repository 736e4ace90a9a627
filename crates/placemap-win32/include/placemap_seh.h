/* Exceptions: raising one, the filter of last resort, and with PLACEMAP_SEH, __try and __except. */
#if !defined(PLACEMAP_SEH_H) && (defined(PLACEMAP_COMPANIONS) || defined(PLACEMAP_SEH))
#define PLACEMAP_SEH_H

#include "errhandlingapi.h"

PLACEMAP_BEGIN

#define STATUS_NO_MEMORY ((DWORD)0xC0000017)
#ifndef STATUS_BREAKPOINT
#define STATUS_BREAKPOINT ((DWORD)0x80000003)
#endif
#ifndef STATUS_SINGLE_STEP
#define STATUS_SINGLE_STEP ((DWORD)0x80000004)
#endif
#ifndef STATUS_ILLEGAL_INSTRUCTION
#define STATUS_ILLEGAL_INSTRUCTION ((DWORD)0xC000001D)
#endif
#ifndef STATUS_STACK_OVERFLOW
#define STATUS_STACK_OVERFLOW ((DWORD)0xC00000FD)
#endif
#ifndef STATUS_INTEGER_DIVIDE_BY_ZERO
#define STATUS_INTEGER_DIVIDE_BY_ZERO ((DWORD)0xC0000094)
#endif
#define EXCEPTION_NONCONTINUABLE 0x1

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
DWORD placemap_SehCaught(void);
int placemap_SehKeep(void *literal, void *frame_end, const char *function, size_t handler);
DWORD placemap_SehFind(void *frame_end, const char *function, size_t handler);

PLACEMAP_END

#ifdef PLACEMAP_SEH
/* Only an optimiser knows the value of the local. GCC would keep quiet if this came after the next pragma. */
#if __has_attribute(__warning__)
__attribute__((__warning__("this __try is optimised, so its locals may be wrong after a fault; mark its function with PLACEMAP_SEH_FUNCTION")))
extern void placemap_optimised_try(void) __asm__("placemap_SehCaught");
#define PLACEMAP_SEH_CHECK                                                  \
    {                                                                       \
        int placemap_known = 0;                                             \
        _Pragma("GCC diagnostic push")                                      \
        _Pragma("GCC diagnostic warning \"-Wattribute-warning\"")           \
        if (__builtin_constant_p(placemap_known)) placemap_optimised_try(); \
        _Pragma("GCC diagnostic pop")                                       \
    }
#else
#define PLACEMAP_SEH_CHECK
#endif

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
#endif

/* Linux needs no guard page put back after an overflow. */
#define _resetstkoflw() 1

/*
 * To an optimiser, only a call can leave a block. So it keeps locals in registers, and moves their
 * stores past the access that faults. Neither compiler lets a statement turn that off for its own
 * function. So it is off from here on, or with PLACEMAP_SEH_MARKED for the functions that are marked.
 */
#ifdef __clang__
#define PLACEMAP_SEH_FUNCTION __attribute__((__optnone__, __noinline__))
#else
#define PLACEMAP_SEH_FUNCTION __attribute__((__optimize__("O0", "stack-reuse=none"), __noinline__))
#ifdef __OPTIMIZE__
#include "placemap_unoptimised.h"
#endif
#endif

#if !defined(PLACEMAP_SEH_MARKED) && defined(__clang__)
#pragma clang optimize off
#elif !defined(PLACEMAP_SEH_MARKED)
#pragma GCC optimize("O0", "stack-reuse=none")
/* In C++ the pragma leaves it defined. */
#undef __OPTIMIZE__
#endif

/* Each filter and each handler declares a placemap_code, for GetExceptionCode. */
#ifdef __cplusplus
struct placemap_caught {
    DWORD value;
    operator bool() const { return false; }
};
static const placemap_caught placemap_code = {0};
#define PLACEMAP_SEH_FILTER_CODE \
    __attribute__((__unused__)) const placemap_caught placemap_code = {placemap_frame.exception->ExceptionRecord->ExceptionCode}
#define PLACEMAP_SEH_HANDLER_CODE(number) const placemap_caught placemap_code = placemap_catch()
static inline placemap_caught placemap_catch() { placemap_caught caught = {placemap_SehCaught()}; return caught; }
#define GetExceptionCode() (placemap_code.value + 0)
#else
/* A filter has the number 0, and its block's frame. This frame only lets a handler compile. */
enum { placemap_code = -1 };
extern PLACEMAP_SEH_FRAME placemap_frame;
#define PLACEMAP_SEH_FILTER_CODE enum { placemap_code }
#define PLACEMAP_SEH_HANDLER_CODE(number) \
    placemap_SehKeep((size_t[5]){0}, __builtin_dwarf_cfa(), __func__, 0 * sizeof(enum {placemap_code = number + 1}) + number + 1)
#define GetExceptionCode() \
    __builtin_choose_expr(placemap_code, placemap_SehFind(__builtin_dwarf_cfa(), __func__, placemap_code), placemap_frame.exception->ExceptionRecord->ExceptionCode + 0)
#endif

/*
 * The entry returns 0 at first, 1 to run the filter on the fault handler's stack, and 2 to run the
 * handler. It never returns 3. The alloca only makes the compiler reach locals by frame pointer.
 */
#define __try                                                                                                    \
    if (1) {                                                                                                     \
        __label__ placemap_leave;                                                                                \
        PLACEMAP_SEH_CHECK                                                                                       \
        {                                                                                                        \
            PLACEMAP_SEH_FRAME placemap_frame __attribute__((__cleanup__(placemap_SehLeave)));                   \
            int placemap_step = placemap_SehEnter(&placemap_frame, 0, 0);                                        \
            if (placemap_step == 3) placemap_frame.state[0] = __builtin_alloca((size_t)placemap_frame.state[0]); \
            if (placemap_step == 0) {
#define __except(...) PLACEMAP_SEH_NUMBERED(__COUNTER__, __VA_ARGS__)
#define PLACEMAP_SEH_NUMBERED(...) PLACEMAP_SEH_EXCEPT(__VA_ARGS__)
#define PLACEMAP_SEH_EXCEPT(number, ...)                                \
            } else {                                                    \
                if (placemap_step == 1) {                               \
                    PLACEMAP_SEH_FILTER_CODE;                           \
                    placemap_SehVerdict(&placemap_frame, (__VA_ARGS__)); \
                }                                                       \
                goto placemap_handler_##number;                         \
            }                                                           \
        }                                                               \
    placemap_leave: __attribute__((__unused__));                        \
    } else placemap_handler_##number: if (PLACEMAP_SEH_HANDLER_CODE(number)) __builtin_unreachable(); else
#define __leave goto placemap_leave
#define GetExceptionInformation() (placemap_frame.exception)
#endif

#endif
