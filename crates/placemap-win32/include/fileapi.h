/* Ordinary files, as far as code that maps them needs. */
#ifndef PLACEMAP_FILEAPI_H
#define PLACEMAP_FILEAPI_H

#include "windef.h"

PLACEMAP_BEGIN

#define CREATE_NEW 1
#define CREATE_ALWAYS 2
#define OPEN_EXISTING 3
#define OPEN_ALWAYS 4
#define TRUNCATE_EXISTING 5

#define FILE_FLAG_BACKUP_SEMANTICS 0x2000000
#define FILE_FLAG_DELETE_ON_CLOSE 0x4000000
#define FILE_FLAG_SEQUENTIAL_SCAN 0x8000000
#define FILE_FLAG_RANDOM_ACCESS 0x10000000
#define FILE_FLAG_NO_BUFFERING 0x20000000
#define FILE_FLAG_OVERLAPPED 0x40000000
#define FILE_FLAG_WRITE_THROUGH 0x80000000

#define FILE_BEGIN 0
#define FILE_CURRENT 1
#define FILE_END 2
#define INVALID_FILE_SIZE ((DWORD)-1)
#define INVALID_SET_FILE_POINTER ((DWORD)-1)

/* It gives a call its offset. Every call has completed when it returns. */
typedef struct _OVERLAPPED {
    ULONG_PTR Internal;
    ULONG_PTR InternalHigh;
    __extension__ union {
        struct {
            DWORD Offset;
            DWORD OffsetHigh;
        };
        PVOID Pointer;
    };
    HANDLE hEvent;
} OVERLAPPED, *LPOVERLAPPED;

/* Paths are Linux paths, in which a backslash is a slash. Sharing modes hold in this process. */
HANDLE CreateFileA(LPCSTR path, DWORD access, DWORD share, LPSECURITY_ATTRIBUTES security,
                   DWORD disposition, DWORD flags, HANDLE pattern);
HANDLE CreateFileW(LPCWSTR path, DWORD access, DWORD share, LPSECURITY_ATTRIBUTES security,
                   DWORD disposition, DWORD flags, HANDLE pattern) PLACEMAP_WIDE(CreateFileW);
BOOL DeleteFileA(LPCSTR path);
BOOL DeleteFileW(LPCWSTR path) PLACEMAP_WIDE(DeleteFileW);
#define CreateFile PLACEMAP_AW(CreateFile)
#define DeleteFile PLACEMAP_AW(DeleteFile)

/* The buffer may be watched memory. */
BOOL ReadFile(HANDLE file, LPVOID buffer, DWORD size, LPDWORD done, LPOVERLAPPED position);
BOOL WriteFile(HANDLE file, LPCVOID buffer, DWORD size, LPDWORD done, LPOVERLAPPED position);
BOOL FlushFileBuffers(HANDLE file);

/* Length and position. A file that this process maps cannot shrink. */
DWORD GetFileSize(HANDLE file, LPDWORD high);
BOOL GetFileSizeEx(HANDLE file, PLARGE_INTEGER size);
DWORD SetFilePointer(HANDLE file, LONG distance, PLONG high, DWORD method);
BOOL SetFilePointerEx(HANDLE file, LARGE_INTEGER distance, PLARGE_INTEGER position, DWORD method);
BOOL SetEndOfFile(HANDLE file);

/* The time of creation cannot be set. */
BOOL GetFileTime(HANDLE file, LPFILETIME created, LPFILETIME accessed, LPFILETIME written);
BOOL SetFileTime(HANDLE file, const FILETIME *created, const FILETIME *accessed,
                 const FILETIME *written);

PLACEMAP_END

#endif

#if defined(PLACEMAP_COMPANIONS) && !defined(PLACEMAP_FILEAPI_COMPANIONS)
#define PLACEMAP_FILEAPI_COMPANIONS

#include "minwinbase.h"

PLACEMAP_BEGIN

PLACEMAP_CALL(DWORD, GetTempPathA, (DWORD room, LPSTR path));
PLACEMAP_WIDE_CALL(DWORD, GetTempPathW, (DWORD room, LPWSTR path));
#define GetTempPath PLACEMAP_AW(GetTempPath)
PLACEMAP_CALL(DWORD, GetFullPathNameA, (LPCSTR path, DWORD room, LPSTR full, LPSTR *last_part));
PLACEMAP_WIDE_CALL(DWORD, GetFullPathNameW, (LPCWSTR path, DWORD room, LPWSTR full, LPWSTR *last_part));
#define GetFullPathName PLACEMAP_AW(GetFullPathName)

/* Other processes see these locks, and ReadFile and WriteFile keep to them. */
PLACEMAP_CALL(BOOL, LockFile, (HANDLE file, DWORD low, DWORD high, DWORD size_low, DWORD size_high));
PLACEMAP_CALL(BOOL, UnlockFile, (HANDLE file, DWORD low, DWORD high, DWORD size_low, DWORD size_high));
PLACEMAP_CALL(BOOL, LockFileEx,
              (HANDLE file, DWORD flags, DWORD reserved, DWORD size_low, DWORD size_high,
               LPOVERLAPPED position));
PLACEMAP_CALL(BOOL, UnlockFileEx,
              (HANDLE file, DWORD reserved, DWORD size_low, DWORD size_high, LPOVERLAPPED position));

typedef struct _BY_HANDLE_FILE_INFORMATION {
    DWORD dwFileAttributes;
    FILETIME ftCreationTime, ftLastAccessTime, ftLastWriteTime;
    DWORD dwVolumeSerialNumber, nFileSizeHigh, nFileSizeLow, nNumberOfLinks, nFileIndexHigh, nFileIndexLow;
} BY_HANDLE_FILE_INFORMATION, *PBY_HANDLE_FILE_INFORMATION, *LPBY_HANDLE_FILE_INFORMATION;

PLACEMAP_CALL(BOOL, GetFileInformationByHandle, (HANDLE file, LPBY_HANDLE_FILE_INFORMATION information));
PLACEMAP_CALL(DWORD, GetFileType, (HANDLE file));

#define INVALID_FILE_ATTRIBUTES ((DWORD)-1)

typedef struct _WIN32_FILE_ATTRIBUTE_DATA {
    DWORD dwFileAttributes;
    FILETIME ftCreationTime, ftLastAccessTime, ftLastWriteTime;
    DWORD nFileSizeHigh, nFileSizeLow;
} WIN32_FILE_ATTRIBUTE_DATA, *LPWIN32_FILE_ATTRIBUTE_DATA;

/* A symbolic link is a reparse point, with its target's kind, size and times. */
PLACEMAP_CALL(DWORD, GetFileAttributesA, (LPCSTR path));
PLACEMAP_WIDE_CALL(DWORD, GetFileAttributesW, (LPCWSTR path));
#define GetFileAttributes PLACEMAP_AW(GetFileAttributes)
PLACEMAP_CALL(BOOL, GetFileAttributesExA, (LPCSTR path, GET_FILEEX_INFO_LEVELS level, LPVOID information));
PLACEMAP_WIDE_CALL(BOOL, GetFileAttributesExW, (LPCWSTR path, GET_FILEEX_INFO_LEVELS level, LPVOID information));
#define GetFileAttributesEx PLACEMAP_AW(GetFileAttributesEx)

/* The drive of a folder is the file system that holds it. */
PLACEMAP_CALL(UINT, GetDriveTypeA, (LPCSTR root));
PLACEMAP_WIDE_CALL(UINT, GetDriveTypeW, (LPCWSTR root));
#define GetDriveType PLACEMAP_AW(GetDriveType)

PLACEMAP_CALL(BOOL, AreFileApisANSI, (void));

PLACEMAP_END

#endif
