/*
 * _aligned_malloc and its kin. Private to malloc.h. This header includes no other.
 *
 * A project that also builds on Linux often has its own, as functions or as macros, and those win.
 * Its blocks and these can be mixed: free takes one without an offset, and _aligned_free one of malloc's.
 */
#ifndef PLACEMAP_ALIGNED_H
#define PLACEMAP_ALIGNED_H
#pragma GCC system_header

#ifdef __cplusplus
extern "C" {
#endif

#ifndef _aligned_malloc
#pragma redefine_extname _aligned_malloc placemap__aligned_malloc
void *_aligned_malloc(__SIZE_TYPE__ size, __SIZE_TYPE__ alignment);
#endif

#ifndef _aligned_offset_malloc
#pragma redefine_extname _aligned_offset_malloc placemap__aligned_offset_malloc
void *_aligned_offset_malloc(__SIZE_TYPE__ size, __SIZE_TYPE__ alignment, __SIZE_TYPE__ offset);
#endif

#ifndef _aligned_realloc
#pragma redefine_extname _aligned_realloc placemap__aligned_realloc
void *_aligned_realloc(void *block, __SIZE_TYPE__ size, __SIZE_TYPE__ alignment);
#endif

#ifndef _aligned_msize
#pragma redefine_extname _aligned_msize placemap__aligned_msize
__SIZE_TYPE__ _aligned_msize(void *block, __SIZE_TYPE__ alignment, __SIZE_TYPE__ offset);
#endif

#ifndef _aligned_free
#pragma redefine_extname _aligned_free placemap__aligned_free
void _aligned_free(void *block);
#endif

#ifdef __cplusplus
}
#endif

#endif
