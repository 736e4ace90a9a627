/* Random bytes, from the kernel. */
#if !defined(PLACEMAP_COMPANIONS) && __has_include_next(<bcrypt.h>)
#pragma GCC system_header
#include_next <bcrypt.h>
#elif defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_BCRYPT_H)
#define PLACEMAP_BCRYPT_H

#include "windows.h"

PLACEMAP_BEGIN
typedef PVOID BCRYPT_ALG_HANDLE;
#define BCRYPT_RNG_ALG_HANDLE ((BCRYPT_ALG_HANDLE)0x81)
#define BCRYPT_USE_SYSTEM_PREFERRED_RNG 0x2
#define BCRYPT_SUCCESS(status) ((NTSTATUS)(status) >= 0)
PLACEMAP_CALL(NTSTATUS, BCryptGenRandom,
              (BCRYPT_ALG_HANDLE algorithm, PUCHAR buffer, ULONG size, ULONG flags));
PLACEMAP_CALL(BOOL, ProcessPrng, (PBYTE buffer, SIZE_T size));
PLACEMAP_END

#endif
