/* Privileges and security descriptors. Without the companions, a port's own header is used. */
#if !defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_GATHERING) && __has_include_next(<securitybaseapi.h>)
#pragma GCC system_header
#include_next <securitybaseapi.h>
#else
#ifndef PLACEMAP_SECURITYBASEAPI_H
#define PLACEMAP_SECURITYBASEAPI_H

#include "windef.h"
#ifdef PLACEMAP_COMPANIONS
#include "minwinbase.h"
#endif

PLACEMAP_BEGIN

BOOL AdjustTokenPrivileges(HANDLE token, BOOL disable_all, PTOKEN_PRIVILEGES wanted, DWORD room,
                           PTOKEN_PRIVILEGES previous, PDWORD needed);

#ifdef PLACEMAP_COMPANIONS
/* A descriptor without a list of rights is accepted. The object still belongs to its user alone. */
PLACEMAP_CALL(BOOL, InitializeSecurityDescriptor, (PSECURITY_DESCRIPTOR descriptor, DWORD revision));
PLACEMAP_CALL(BOOL, SetSecurityDescriptorDacl,
              (PSECURITY_DESCRIPTOR descriptor, BOOL present, PACL list, BOOL defaulted));
#endif

PLACEMAP_END

#endif
#include "windows.h"
#endif
