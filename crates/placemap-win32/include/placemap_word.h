/*
 * How wide the word behind a `long *` is. Private to the Interlocked and _BitScan families.
 *
 * On Windows a long has 32 bits, so code passes both real longs and, through a cast, LONGs and DWORDs.
 * Here the first has 64 bits and the second 32, and their pointers have one type. So the width comes
 * from how the argument is written, and from the size of the object as far as the compiler sees it.
 */
#ifndef PLACEMAP_WORD_H
#define PLACEMAP_WORD_H
#pragma GCC system_header

#include "basetsd.h"

/* Unlike a static function, it may be called from a C function that is inline and not static. */
#define PLACEMAP_INLINE extern __inline__ __attribute__((__gnu_inline__, __always_inline__, __artificial__))

/* The bytes from there to the end of the variable or member. Where that is unknown it is SIZE_MAX. */
#define PLACEMAP_ROOM(pointer) __builtin_object_size((const void *)(pointer), 1)

/* How an argument is written: `&x`, `(type *)&x` for no element of an array, another cast, or otherwise. */
enum { PLACEMAP_ADDRESS, PLACEMAP_CAST_ADDRESS, PLACEMAP_CAST, PLACEMAP_OTHER };
#define PLACEMAP_FORM(text)                                                                  \
    (PLACEMAP_BEGINS(text, "&") || PLACEMAP_BEGINS(text, "(&")       ? PLACEMAP_ADDRESS      \
     : !PLACEMAP_IS_CAST(text, __builtin_strchr(text "*", '*'))      ? PLACEMAP_OTHER        \
     : __builtin_strchr(text, '&') && !__builtin_strchr(text, '[')   ? PLACEMAP_CAST_ADDRESS \
                                                                     : PLACEMAP_CAST)
#define PLACEMAP_BEGINS(text, start) (__builtin_strncmp(text, start, sizeof start - 1) == 0)
#define PLACEMAP_IS_CAST(text, star) \
    (PLACEMAP_BEGINS(text, "(") && (PLACEMAP_BEGINS(star, "*)") || PLACEMAP_BEGINS(star, "* )")))

#define PLACEMAP_IS_IN_DOUBT(room, form) ((form) == PLACEMAP_OTHER && (room) > 8)

#define PLACEMAP_DOUBT                                                                          \
    "placemap: the width of this word is in doubt, for a long has 64 bits here and a LONG 32. " \
    "Give the pointer the type LONG *, DWORD * or LONG64 *"

#ifdef PLACEMAP_AS_WINDOWS
static __attribute__((__noinline__, __unused__, __warning__(PLACEMAP_DOUBT))) void placemap_doubt(void) {
    __asm__ __volatile__("");
}
/* GCC gives the warning only for a call that it has inlined into the program's own code. */
static __inline__ __attribute__((__always_inline__, __artificial__)) void placemap_warn_of_width(void) {
    placemap_doubt();
}
#else
#define placemap_warn_of_width() ((void)0)
#endif

typedef struct placemap_word {
    volatile void *at;
    size_t width;
} placemap_word;

PLACEMAP_INLINE placemap_word placemap_word_of(volatile void *at, size_t width) {
    placemap_word word;
    word.at = at;
    word.width = width;
    return word;
}

/* The index that a scan stores. */
PLACEMAP_INLINE placemap_word placemap_index_word(volatile void *at, size_t room, int form) {
    int is_narrow = form == PLACEMAP_OTHER ? room < 8 || (size_t)at % 8 != 0 : form != PLACEMAP_ADDRESS;
    return placemap_word_of(at, is_narrow ? 4 : 8);
}

/*
 * The target of an Interlocked call. Code casts real longs too, so a cast of an object of 8 bytes decides
 * nothing. The contents then do: the upper half of a long from Windows code holds only its sign.
 */
PLACEMAP_INLINE placemap_word placemap_long_word(volatile void *at, size_t room, int form, int is_signed) {
    placemap_word word = placemap_index_word(at, room, form == PLACEMAP_CAST_ADDRESS && room == 8 ? PLACEMAP_OTHER : form);
    if (word.width == 8 && form != PLACEMAP_ADDRESS && (is_signed || form != PLACEMAP_OTHER)) {
        LONG64 upper = __atomic_load_n((volatile LONG64 *)at, __ATOMIC_RELAXED) >> 32;
        if (upper != 0 && upper != -1) word.width = 4;
    }
    return word;
}

#ifdef __cplusplus
extern "C++" {
/*
 * C++ code may declare these calls itself, and a macro cannot tell that from a call. But no parameter
 * begins with a parenthesis. So only such an argument is looked at, and passed on with what was seen.
 */
template <class T> struct placemap_written {
    volatile T *at;
    size_t room;
    int form;
    operator T *() const { return const_cast<T *>(at); }
};

template <class T>
inline __attribute__((__always_inline__)) placemap_written<T> placemap_as_written(volatile T *at, size_t room, int form) {
    placemap_written<T> written = {at, room, form};
    return written;
}

template <class T> struct placemap_is_long { enum { is_signed = 0, is_either = 0 }; };
template <> struct placemap_is_long<long> { enum { is_signed = 1, is_either = 1 }; };
template <> struct placemap_is_long<unsigned long> { enum { is_signed = 0, is_either = 1 }; };
}

#define PLACEMAP_SECOND(first, second, ...) second
#define PLACEMAP_PICK(...) PLACEMAP_SECOND(__VA_ARGS__)
#define PLACEMAP_OPENS(...) ~, PLACEMAP_LOOKED_AT,
#define PLACEMAP_LOOKED_AT(target) placemap_as_written(target, PLACEMAP_ROOM(target), PLACEMAP_FORM(#target))
#define PLACEMAP_UNTOUCHED(target) target
#define PLACEMAP_TARGET(target) PLACEMAP_PICK(PLACEMAP_OPENS target, PLACEMAP_UNTOUCHED, ~)(target)

/*
 * Inside an inline function Clang sees the size of a member only by this attribute, and not if that is
 * volatile. Such a target counts as a long at most, or every volatile member would be in doubt.
 */
#ifdef __clang__
#define PLACEMAP_WITH_ROOM __attribute__((__pass_object_size__(1)))
#define PLACEMAP_VOLATILE_ROOM(at) (PLACEMAP_ROOM(at) < 8 ? 4 : 8)
#else
#define PLACEMAP_WITH_ROOM
#define PLACEMAP_VOLATILE_ROOM(at) PLACEMAP_ROOM(at)
#endif

/* Without optimisation the warning would stay in every call. */
#ifdef __OPTIMIZE__
#define PLACEMAP_CHECK(T, written) \
    if (placemap_is_long<T>::is_either && PLACEMAP_IS_IN_DOUBT(written.room, written.form)) placemap_warn_of_width()
#else
#define PLACEMAP_CHECK(T, written) (void)0
#endif

#else

/* It stands for `*pointer`, of which GCC would say that it breaks the rules of aliasing. */
#define PLACEMAP_POINTEE(pointer) (*(__typeof__((pointer) + 0))0)
#define PLACEMAP_POINTS_TO(pointer, type) __builtin_types_compatible_p(__typeof__(PLACEMAP_POINTEE(pointer)), type)
#define PLACEMAP_POINTS_TO_LONG(pointer) (PLACEMAP_POINTS_TO(pointer, long) || PLACEMAP_POINTS_TO(pointer, unsigned long))
/* The target's own width, so that no neighbour changes. Windows would take that of `type`. */
#define PLACEMAP_WIDTH(pointer, type)                                                                                 \
    (PLACEMAP_POINTS_TO(pointer, void)                 ? sizeof(type)                                                 \
     : sizeof PLACEMAP_POINTEE(pointer) < sizeof(type) ? (placemap_warn_of_width(), sizeof PLACEMAP_POINTEE(pointer)) \
                                                       : sizeof PLACEMAP_POINTEE(pointer))
#define PLACEMAP_CHECK(pointer, text) \
    (PLACEMAP_IS_IN_DOUBT(PLACEMAP_ROOM(pointer), PLACEMAP_FORM(text)) ? placemap_warn_of_width() : (void)0)

#endif

#endif
