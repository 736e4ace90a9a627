/* The types of the native calls. As on Windows, a program declares the memory calls itself. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<winternl.h>)
#pragma GCC system_header
#include_next <winternl.h>
#elif defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_WINTERNL_H)
#define PLACEMAP_WINTERNL_H

#include "windows.h"

PLACEMAP_BEGIN

#define NT_SUCCESS(status) ((NTSTATUS)(status) >= 0)
#define OBJ_INHERIT 0x2
#define OBJ_CASE_INSENSITIVE 0x40
#define OBJ_OPENIF 0x80

typedef struct _UNICODE_STRING {
    USHORT Length, MaximumLength;
    PWSTR Buffer;
} UNICODE_STRING, *PUNICODE_STRING;

typedef struct _OBJECT_ATTRIBUTES {
    ULONG Length;
    HANDLE RootDirectory;
    PUNICODE_STRING ObjectName;
    ULONG Attributes;
    PVOID SecurityDescriptor, SecurityQualityOfService;
} OBJECT_ATTRIBUTES, *POBJECT_ATTRIBUTES;

static __inline__ void InitializeObjectAttributes(POBJECT_ATTRIBUTES attributes, PUNICODE_STRING name, ULONG flags,
                                                  HANDLE root, PVOID security) {
    OBJECT_ATTRIBUTES filled = {sizeof filled, root, name, flags, security, NULL};
    *attributes = filled;
}

NTSTATUS NtClose(HANDLE object);
ULONG RtlNtStatusToDosError(NTSTATUS status);
void RtlInitUnicodeString(PUNICODE_STRING string, PCWSTR text) PLACEMAP_WIDE(RtlInitUnicodeString);

PLACEMAP_END

#endif
