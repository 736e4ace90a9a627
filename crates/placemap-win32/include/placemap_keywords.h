/* The keywords of Microsoft's compiler. This header includes no other. */
#ifndef PLACEMAP_KEYWORDS_H
#define PLACEMAP_KEYWORDS_H

/* 64-bit Linux has one calling convention. */
#ifndef __stdcall
#define __stdcall
#endif
#ifndef __cdecl
#define __cdecl
#endif
#ifndef __fastcall
#define __fastcall
#endif

#ifndef __forceinline
#define __forceinline __inline__ __attribute__((__always_inline__))
#endif

#ifndef __int64
#define __int8 char
#define __int16 short
#define __int32 int
#define __int64 long long
#endif

#endif

#if (defined(PLACEMAP_TYPES_H) || defined(PLACEMAP_AS_WINDOWS)) && !defined(PLACEMAP_KEYWORDS_COMPANIONS)
#define PLACEMAP_KEYWORDS_COMPANIONS

#ifndef __declspec
#define __declspec(attribute) PLACEMAP_DECLSPEC_##attribute
/* An argument that came through another macro may have been expanded. */
#define PLACEMAP_DECLSPEC_
#define PLACEMAP_DECLSPEC___visibility__(kind) __attribute__((__visibility__(kind)))
#define PLACEMAP_DECLSPEC_align(bytes) __attribute__((__aligned__(bytes)))
#define PLACEMAP_DECLSPEC_allocator
#define PLACEMAP_DECLSPEC_deprecated __attribute__((__deprecated__))
#define PLACEMAP_DECLSPEC_dllexport __attribute__((__visibility__("default")))
#define PLACEMAP_DECLSPEC_dllimport
#define PLACEMAP_DECLSPEC_noalias
#define PLACEMAP_DECLSPEC_noinline __attribute__((__noinline__))
#define PLACEMAP_DECLSPEC_noreturn __attribute__((__noreturn__))
#define PLACEMAP_DECLSPEC_nothrow __attribute__((__nothrow__))
#define PLACEMAP_DECLSPEC_novtable
#define PLACEMAP_DECLSPEC_restrict
#define PLACEMAP_DECLSPEC_selectany __attribute__((__weak__))
#define PLACEMAP_DECLSPEC_thread __thread
#endif

#define _cdecl
#define _stdcall

#endif
