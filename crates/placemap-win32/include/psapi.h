/* Where pages are. */
#ifndef PLACEMAP_PSAPI_H
#define PLACEMAP_PSAPI_H

#include "windows.h"

PLACEMAP_BEGIN

typedef union _PSAPI_WORKING_SET_EX_BLOCK {
    ULONG_PTR Flags;
    __extension__ struct {
        ULONG_PTR Valid : 1;
        ULONG_PTR ShareCount : 3;
        ULONG_PTR Win32Protection : 11;
        ULONG_PTR Shared : 1;
        ULONG_PTR Node : 6;
        ULONG_PTR Locked : 1;
        ULONG_PTR LargePage : 1;
        ULONG_PTR Reserved : 7;
        ULONG_PTR Bad : 1;
        ULONG_PTR ReservedUlong : 32;
    };
} PSAPI_WORKING_SET_EX_BLOCK, *PPSAPI_WORKING_SET_EX_BLOCK;

typedef struct _PSAPI_WORKING_SET_EX_INFORMATION {
    PVOID VirtualAddress;
    PSAPI_WORKING_SET_EX_BLOCK VirtualAttributes;
} PSAPI_WORKING_SET_EX_INFORMATION, *PPSAPI_WORKING_SET_EX_INFORMATION;

/* Fills in the attributes of each entry. The process is this one. */
BOOL QueryWorkingSetEx(HANDLE process, PVOID entries, DWORD size);
BOOL K32QueryWorkingSetEx(HANDLE process, PVOID entries, DWORD size);

PLACEMAP_END

#endif
