/* Arithmetic that reports overflow. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<intsafe.h>)
#pragma GCC system_header
#include_next <intsafe.h>
#elif defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_INTSAFE_H)
#define PLACEMAP_INTSAFE_H

#include "windows.h"

#define INTSAFE_E_ARITHMETIC_OVERFLOW ((HRESULT)0x80070216)
#define PLACEMAP_CHECKED(name, type, operation)                                        \
    static __inline__ HRESULT name(type a, type b, type *result) {                     \
        if (!__builtin_##operation##_overflow(a, b, result)) return S_OK;              \
        *result = (type)-1;                                                            \
        return INTSAFE_E_ARITHMETIC_OVERFLOW;                                          \
    }
#define PLACEMAP_CHECKED_CALLS(name, type) \
    PLACEMAP_CHECKED(name##Add, type, add) PLACEMAP_CHECKED(name##Sub, type, sub) PLACEMAP_CHECKED(name##Mult, type, mul)
PLACEMAP_CHECKED_CALLS(SizeT, size_t)
PLACEMAP_CHECKED_CALLS(SIZET, SIZE_T)
PLACEMAP_CHECKED_CALLS(DWord, DWORD)
PLACEMAP_CHECKED_CALLS(UInt, UINT)
PLACEMAP_CHECKED_CALLS(ULong, ULONG)
PLACEMAP_CHECKED_CALLS(ULongPtr, ULONG_PTR)
PLACEMAP_CHECKED_CALLS(ULongLong, ULONGLONG)

#endif
