/*
 * Makes a code base take its Windows path. The pkg-config name placemap-as-windows and the CMake target
 * placemap::as_windows put it before every source. In C it includes nothing of the C library's, so a
 * source can still choose that library's features.
 *
 * Assembly keeps Linux's macros, since it must follow Linux's calling convention and object format.
 */
#if !defined(PLACEMAP_AS_WINDOWS_H) && !defined(__ASSEMBLER__)
#define PLACEMAP_AS_WINDOWS_H
#pragma GCC system_header

#ifndef PLACEMAP_AS_WINDOWS
#define PLACEMAP_AS_WINDOWS 1
#endif

/* The C++ library settles its configuration once, in the first of its headers. */
#if defined(__cplusplus) && __has_include(<cstddef>)
#include <cstddef>
#endif

/* Clang would warn of each member, namespace's function or static that has the name of a call. */
#ifdef __clang__
#pragma clang diagnostic ignored "-Wpragmas"
#endif

#include "placemap_boost_atomics.h"
#include "placemap_format.h"
#include "placemap_keywords.h"
#include "placemap_symbols.h"

/* A project's own _aligned_malloc takes C linkage from this, so that malloc.h does not clash with it. */
#ifdef __cplusplus
#include "placemap_aligned.h"
#endif

/* placemap_enter_linux.h undoes these macros, and those of the wide formats, for the standard headers. */
#undef __gnu_linux__
#undef __linux__
#undef __linux
#undef linux
#undef __unix__
#undef __unix
#undef unix
#ifndef _WIN32
#define _WIN32 1
#endif
#ifndef _WIN64
#define _WIN64 1
#endif
#ifndef WIN32
#define WIN32 1
#endif
#ifdef __x86_64__
#define _M_AMD64 100
#define _M_X64 100
#else
#define _M_ARM64 1
#endif

/* GCC's spelling of __declspec(dllimport) and __declspec(dllexport). */
#define __dllimport__
#define __dllexport__ __visibility__("default")

/* Boost.Config takes the GNU C library for Linux, and Boost.Interprocess would then leave out its wide names. */
#define BOOST_INTERPROCESS_WCHAR_NAMED_RESOURCES

/* mimalloc's other ways to start need Windows' loader. */
#ifndef MI_WIN_INIT_USE_FLS
#define MI_WIN_INIT_USE_FLS 1
#endif

/* See placemap_windows_path.h. Two coroutine libraries carry such code in arrays, which have these names. */
#if defined(__x86_64__) && !defined(PLACEMAP_CODE_IS_CHECKED)
#define PLACEMAP_WARN_OF_REGISTERS                                                                                  \
    _Pragma("GCC warning \"placemap: machine code for _WIN64 expects Microsoft's registers, which Linux does not use. \
Call it through __attribute__((ms_abi)), or make it for System V. Then, or if there is none, define PLACEMAP_CODE_IS_CHECKED\"")
#define _mco_switch_code PLACEMAP_WARN_OF_REGISTERS _mco_switch_code
#define co_swap_function PLACEMAP_WARN_OF_REGISTERS co_swap_function
#endif

#if __SIZEOF_WCHAR_T__ == 4
#define swprintf placemap_swprintf
#define vswprintf placemap_vswprintf
#define wprintf placemap_wprintf
#define vwprintf placemap_vwprintf
#define fwprintf placemap_fwprintf
#define vfwprintf placemap_vfwprintf
#define swscanf placemap_swscanf
#define vswscanf placemap_vswscanf
#define wscanf placemap_wscanf
#define vwscanf placemap_vwscanf
#define fwscanf placemap_fwscanf
#define vfwscanf placemap_vfwscanf
#ifdef __cplusplus
namespace std {
using ::swprintf;
using ::vswprintf;
using ::wprintf;
using ::vwprintf;
using ::fwprintf;
using ::vfwprintf;
using ::swscanf;
using ::vswscanf;
using ::wscanf;
using ::vwscanf;
using ::fwscanf;
using ::vfwscanf;
}
#endif
#endif

#endif
