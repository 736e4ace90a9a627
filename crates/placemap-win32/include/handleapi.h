/* Handles. */
#ifndef PLACEMAP_HANDLEAPI_H
#define PLACEMAP_HANDLEAPI_H

#include "windef.h"

PLACEMAP_BEGIN

BOOL CloseHandle(HANDLE object);

/* The source process is this one. Sections and files can go to another. */
BOOL DuplicateHandle(HANDLE source_process, HANDLE source, HANDLE target_process, LPHANDLE target,
                     DWORD access, BOOL inherit, DWORD options);

PLACEMAP_END

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_HANDLEAPI_COMPANIONS)
#define PLACEMAP_HANDLEAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(BOOL, GetHandleInformation, (HANDLE object, LPDWORD flags));
PLACEMAP_CALL(BOOL, SetHandleInformation, (HANDLE object, DWORD mask, DWORD flags));

PLACEMAP_END

#endif
