/* Locks and facts of files, the standard handles, and what else a handle carries. */
#if !defined(PLACEMAP_FILES_H) && defined(PLACEMAP_COMPANIONS)
#define PLACEMAP_FILES_H

#include "fileapi.h"
#include "placemap_types.h"

PLACEMAP_BEGIN

/* Other processes see these locks, and ReadFile and WriteFile keep to them. */
#define LOCKFILE_FAIL_IMMEDIATELY 0x1
#define LOCKFILE_EXCLUSIVE_LOCK 0x2
PLACEMAP_CALL(BOOL, LockFile, (HANDLE file, DWORD low, DWORD high, DWORD size_low, DWORD size_high));
PLACEMAP_CALL(BOOL, UnlockFile, (HANDLE file, DWORD low, DWORD high, DWORD size_low, DWORD size_high));
PLACEMAP_CALL(BOOL, LockFileEx,
              (HANDLE file, DWORD flags, DWORD reserved, DWORD size_low, DWORD size_high,
               LPOVERLAPPED position));
PLACEMAP_CALL(BOOL, UnlockFileEx,
              (HANDLE file, DWORD reserved, DWORD size_low, DWORD size_high, LPOVERLAPPED position));
PLACEMAP_CALL(BOOL, GetOverlappedResult, (HANDLE file, LPOVERLAPPED position, LPDWORD done, BOOL wait));

#define FILE_ATTRIBUTE_DIRECTORY 0x10
#define FILE_TYPE_UNKNOWN 0
#define FILE_TYPE_DISK 1
#define FILE_TYPE_CHAR 2
#define FILE_TYPE_PIPE 3

typedef struct _BY_HANDLE_FILE_INFORMATION {
    DWORD dwFileAttributes;
    FILETIME ftCreationTime, ftLastAccessTime, ftLastWriteTime;
    DWORD dwVolumeSerialNumber, nFileSizeHigh, nFileSizeLow, nNumberOfLinks, nFileIndexHigh, nFileIndexLow;
} BY_HANDLE_FILE_INFORMATION, *PBY_HANDLE_FILE_INFORMATION, *LPBY_HANDLE_FILE_INFORMATION;

PLACEMAP_CALL(BOOL, GetFileInformationByHandle, (HANDLE file, LPBY_HANDLE_FILE_INFORMATION information));
PLACEMAP_CALL(DWORD, GetFileType, (HANDLE file));

/* The standard handles are descriptors 0 to 2. A console is a terminal. */
#define STD_INPUT_HANDLE ((DWORD)-10)
#define STD_OUTPUT_HANDLE ((DWORD)-11)
#define STD_ERROR_HANDLE ((DWORD)-12)

typedef struct _COORD {
    SHORT X, Y;
} COORD;
typedef struct _SMALL_RECT {
    SHORT Left, Top, Right, Bottom;
} SMALL_RECT;
typedef struct _CONSOLE_SCREEN_BUFFER_INFO {
    COORD dwSize, dwCursorPosition;
    WORD wAttributes;
    SMALL_RECT srWindow;
    COORD dwMaximumWindowSize;
} CONSOLE_SCREEN_BUFFER_INFO, *PCONSOLE_SCREEN_BUFFER_INFO;

PLACEMAP_CALL(HANDLE, GetStdHandle, (DWORD which));
PLACEMAP_CALL(BOOL, SetStdHandle, (DWORD which, HANDLE file));
PLACEMAP_CALL(BOOL, GetConsoleScreenBufferInfo, (HANDLE console, PCONSOLE_SCREEN_BUFFER_INFO information));
PLACEMAP_CALL(BOOL, WriteConsoleA,
              (HANDLE console, const void *text, DWORD count, LPDWORD done, LPVOID reserved));
PLACEMAP_WIDE_CALL(BOOL, WriteConsoleW,
                   (HANDLE console, const void *text, DWORD count, LPDWORD done, LPVOID reserved));
#define WriteConsole PLACEMAP_AW(WriteConsole)

#define HANDLE_FLAG_INHERIT 0x1
#define HANDLE_FLAG_PROTECT_FROM_CLOSE 0x2
PLACEMAP_CALL(BOOL, GetHandleInformation, (HANDLE object, LPDWORD flags));
PLACEMAP_CALL(BOOL, SetHandleInformation, (HANDLE object, DWORD mask, DWORD flags));

/* A descriptor without a list of rights is accepted. The object still belongs to its user alone. */
#define SECURITY_DESCRIPTOR_REVISION 1
#define SECURITY_DESCRIPTOR_MIN_LENGTH sizeof(SECURITY_DESCRIPTOR)
typedef struct _ACL *PACL;
typedef PVOID PSID, PSECURITY_DESCRIPTOR;
typedef struct _SECURITY_DESCRIPTOR {
    BYTE Revision, Sbz1;
    WORD Control;
    PSID Owner, Group;
    PACL Sacl, Dacl;
} SECURITY_DESCRIPTOR;

PLACEMAP_CALL(BOOL, InitializeSecurityDescriptor, (PSECURITY_DESCRIPTOR descriptor, DWORD revision));
PLACEMAP_CALL(BOOL, SetSecurityDescriptorDacl,
              (PSECURITY_DESCRIPTOR descriptor, BOOL present, PACL list, BOOL defaulted));

PLACEMAP_END

#endif
