/*
 * Gives Linux's macros back until placemap_leave_linux.h. The pair may be nested. It goes around a header
 * whose compiled library knows nothing of _WIN32. It is around those of the C++ library already.
 */
#pragma push_macro("_WIN32")
#undef _WIN32
#pragma push_macro("_WIN64")
#undef _WIN64
#pragma push_macro("WIN32")
#undef WIN32
#pragma push_macro("_M_AMD64")
#undef _M_AMD64
#pragma push_macro("_M_X64")
#undef _M_X64
#pragma push_macro("_M_ARM64")
#undef _M_ARM64
#pragma push_macro("swprintf")
#undef swprintf
#pragma push_macro("vswprintf")
#undef vswprintf
#pragma push_macro("wprintf")
#undef wprintf
#pragma push_macro("vwprintf")
#undef vwprintf
#pragma push_macro("fwprintf")
#undef fwprintf
#pragma push_macro("vfwprintf")
#undef vfwprintf
#pragma push_macro("swscanf")
#undef swscanf
#pragma push_macro("vswscanf")
#undef vswscanf
#pragma push_macro("wscanf")
#undef wscanf
#pragma push_macro("vwscanf")
#undef vwscanf
#pragma push_macro("fwscanf")
#undef fwscanf
#pragma push_macro("vfwscanf")
#undef vfwscanf
#pragma push_macro("__gnu_linux__")
#undef __gnu_linux__
#define __gnu_linux__ 1
#pragma push_macro("__linux__")
#undef __linux__
#define __linux__ 1
#pragma push_macro("__linux")
#undef __linux
#define __linux 1
#pragma push_macro("__unix__")
#undef __unix__
#define __unix__ 1
#pragma push_macro("__unix")
#undef __unix
#define __unix 1
