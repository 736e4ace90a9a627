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
#if defined(__clang__) && !defined(__cplusplus)
#define PLACEMAP_ROOM(pointer)                                                           \
    _Pragma("clang diagnostic push") _Pragma("clang diagnostic ignored \"-Wcast-qual\"") \
        __builtin_object_size((const void *)(pointer), 1) _Pragma("clang diagnostic pop")
#else
#define PLACEMAP_ROOM(pointer) __builtin_object_size((const void *)(pointer), 1)
#endif

/*
 * How an argument is written: `&x`, `(long *)&x` for no element of an array, another cast to a long, or
 * otherwise. It is a constant. The padding lets it look on both sides of the first star.
 */
enum { PLACEMAP_ADDRESS, PLACEMAP_CAST_ADDRESS, PLACEMAP_CAST, PLACEMAP_OTHER };
#define PLACEMAP_FORM(text)                                                                                         \
    (PLACEMAP_CASTS(__builtin_strchr("              " text "*  ", '*')) &&                                          \
             !PLACEMAP_BEGINS(text, "const_cast") && !PLACEMAP_BEGINS(text, "static_cast")                          \
         ? (__builtin_strchr(text, '&') && !__builtin_strchr(text, '[') ? PLACEMAP_CAST_ADDRESS : PLACEMAP_CAST)    \
     : PLACEMAP_BEGINS(text, "&") || PLACEMAP_BEGINS(text, "(&") || PLACEMAP_BEGINS(text, "((&") ? PLACEMAP_ADDRESS \
                                                                                                 : PLACEMAP_OTHER)
#define PLACEMAP_BEGINS(text, start) (__builtin_strncmp(text, start, sizeof start - 1) == 0)
#define PLACEMAP_ENDS(end, word) PLACEMAP_BEGINS(end - (sizeof word - 1), word)
#define PLACEMAP_CASTS(star)                                                                                 \
    ((PLACEMAP_ENDS(star, "long") || PLACEMAP_ENDS(star, "long ") || PLACEMAP_ENDS(star, "long volatile") || \
      PLACEMAP_ENDS(star, "long volatile ")) &&                                                              \
     (PLACEMAP_BEGINS(star, "*)") || PLACEMAP_BEGINS(star, "* )") || PLACEMAP_BEGINS(star, "*>") ||          \
      PLACEMAP_BEGINS(star, "* >")))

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

#ifdef PLACEMAP_AS_WINDOWS
/* The index that a scan stores. Code casts real longs too. */
PLACEMAP_INLINE placemap_word placemap_index_word(volatile void *at, size_t room, int form) {
    int is_cast = form == PLACEMAP_CAST || (form == PLACEMAP_CAST_ADDRESS && room != 8);
    return placemap_word_of(at, is_cast || room < 8 || (size_t)at % 8 != 0 ? 4 : 8);
}

/*
 * The target of an Interlocked call. A compiler may count a neighbour in the room of a volatile member.
 * So after a cast the contents decide: the upper half of a long from Windows code holds only its sign.
 */
PLACEMAP_INLINE placemap_word placemap_long_word(volatile void *at, size_t room, int form) {
    placemap_word word = placemap_index_word(at, room, form);
    if (word.width == 8 && form == PLACEMAP_CAST_ADDRESS) {
        LONG64 upper = __atomic_load_n((volatile LONG64 *)at, __ATOMIC_RELAXED) >> 32;
        if (upper != 0 && upper != -1) word.width = 4;
    }
    return word;
}
#else
/* Code that keeps Linux's macros may know that a long has 64 bits. Only a smaller object says otherwise. */
PLACEMAP_INLINE placemap_word placemap_index_word(volatile void *at, size_t room, __attribute__((__unused__)) int form) {
    return placemap_word_of(at, room < 8 ? 4 : 8);
}
#define placemap_long_word placemap_index_word
#endif

#ifdef __cplusplus
extern "C++" {
/*
 * C++ code may declare these calls itself, and a macro cannot tell that from a call. So the form goes in
 * a last argument that also reads as a parameter, of a function's type. A declaration's form is OTHER.
 * So it takes the calls that would be in doubt, and those go to the library, which changes 32 bits.
 */
template <int Form> struct placemap_form;
#if __cplusplus >= 201103L
#define PLACEMAP_FORM_OF(target) placemap_form<PLACEMAP_FORM(#target)>()
#else
#define PLACEMAP_FORM_OF(target) placemap_form<PLACEMAP_OTHER>()
#endif

/* The calls here take that argument as one of these two. The second is for a long. */
struct placemap_sure {
    int form;
    explicit placemap_sure(int given) : form(given) {}
    typedef placemap_form<PLACEMAP_OTHER> (*parameter)();
    operator parameter() const { return 0; }
};
template <> struct placemap_form<PLACEMAP_OTHER> : placemap_sure {
    placemap_form() : placemap_sure(PLACEMAP_OTHER) {}
};
struct placemap_wary : placemap_sure {
    explicit placemap_wary(int given) : placemap_sure(given) {}
#if defined(PLACEMAP_AS_WINDOWS) && defined(__clang__)
    __attribute__((__deprecated__(PLACEMAP_DOUBT))) placemap_wary(placemap_form<PLACEMAP_OTHER> other) : placemap_sure(other) {}
#else
    __attribute__((__always_inline__)) placemap_wary(placemap_form<PLACEMAP_OTHER> other) : placemap_sure(other) {
        placemap_warn_of_width();
    }
#endif
};
template <int Form> struct placemap_form : placemap_wary {
    placemap_form() : placemap_wary(Form) {}
};

template <class T> struct placemap_pointee {
    enum { is_long = 0, is_unsigned_long = 0 };
    typedef placemap_sure form;
};
template <> struct placemap_pointee<long> {
    enum { is_long = 1, is_unsigned_long = 0 };
    typedef placemap_wary form;
};
template <> struct placemap_pointee<unsigned long> {
    enum { is_long = 1, is_unsigned_long = 1 };
    typedef placemap_wary form;
};

/* No parameter begins with a parenthesis. So such an argument can be measured where it is written. */
template <class T> struct placemap_measured {
    volatile T *at;
    size_t room;
    operator T *() const { return const_cast<T *>(at); }
};

template <class T> inline __attribute__((__always_inline__)) placemap_measured<T> placemap_measure(volatile T *at, size_t room) {
    placemap_measured<T> measured = {at, room};
    return measured;
}
}

#define PLACEMAP_SECOND(first, second, ...) second
#define PLACEMAP_PICK(...) PLACEMAP_SECOND(__VA_ARGS__)
#define PLACEMAP_OPENS(...) ~, PLACEMAP_LOOKED_AT,
#define PLACEMAP_LOOKED_AT(target) placemap_measure(target, PLACEMAP_ROOM(target))
#define PLACEMAP_UNTOUCHED(target) target
#define PLACEMAP_TARGET(target) PLACEMAP_PICK(PLACEMAP_OPENS target, PLACEMAP_UNTOUCHED, ~)(target)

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
#define PLACEMAP_CHECK(text) (PLACEMAP_FORM(text) == PLACEMAP_OTHER ? placemap_warn_of_width() : (void)0)

#endif

#endif
