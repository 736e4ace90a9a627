/* Types and macros that several groups of calls share. */
#ifndef PLACEMAP_WINDEF_H
#define PLACEMAP_WINDEF_H

#include "winerror.h"
#include "winnt.h"

#define MAX_PATH 260
#define INFINITE 0xFFFFFFFF
#define INVALID_HANDLE_VALUE ((HANDLE)(LONG_PTR)-1)

#define LOBYTE(value) ((BYTE)(value))
#define HIBYTE(value) ((BYTE)((DWORD_PTR)(value) >> 8))
#define LOWORD(value) ((WORD)(DWORD_PTR)(value))
#define HIWORD(value) ((WORD)((DWORD_PTR)(value) >> 16))
#define MAKEWORD(low, high) ((WORD)(LOBYTE(low) | LOBYTE(high) << 8))
#define MAKELONG(low, high) ((LONG)(LOWORD(low) | (DWORD)LOWORD(high) << 16))

typedef struct HINSTANCE__ *HINSTANCE, *HMODULE;

/* Compilers let this one function type be cast to any other without a warning. */
typedef void (*FARPROC)(void);

typedef struct _FILETIME {
    DWORD dwLowDateTime;
    DWORD dwHighDateTime;
} FILETIME, *PFILETIME, *LPFILETIME;

/* A security descriptor with a list of rights is refused with ERROR_NOT_SUPPORTED. */
typedef struct _SECURITY_ATTRIBUTES {
    DWORD nLength;
    LPVOID lpSecurityDescriptor;
    BOOL bInheritHandle;
} SECURITY_ATTRIBUTES, *PSECURITY_ATTRIBUTES, *LPSECURITY_ATTRIBUTES;

#endif
