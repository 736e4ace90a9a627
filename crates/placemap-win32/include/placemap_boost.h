/* Fits Boost.WinAPI and Boost.Interprocess to a system whose long has 64 bits. Private to ntverp.h. */
#if !defined(PLACEMAP_BOOST_H) && defined(__cplusplus) && __cplusplus >= 201103L
#define PLACEMAP_BOOST_H
#pragma GCC system_header

#include <time.h>

extern "C++" {

/*
 * Boost declares the calls itself, and its types must be those of windows.h or the two would clash.
 * So these stand in for its own. Each macro renames the first use, which is Boost's typedef, and then goes.
 */
namespace boost {
namespace winapi {
typedef __INTPTR_TYPE__ INT_PTR_, LONG_PTR_;
typedef __SIZE_TYPE__ UINT_PTR_, ULONG_PTR_;
typedef void (*FARPROC_)();
}
}
#pragma push_macro("INT_PTR_")
#define INT_PTR_ _Pragma("pop_macro(\"INT_PTR_\")") placemap_unused_INT_PTR
#pragma push_macro("UINT_PTR_")
#define UINT_PTR_ _Pragma("pop_macro(\"UINT_PTR_\")") placemap_unused_UINT_PTR
#pragma push_macro("LONG_PTR_")
#define LONG_PTR_ _Pragma("pop_macro(\"LONG_PTR_\")") placemap_unused_LONG_PTR
#pragma push_macro("ULONG_PTR_")
#define ULONG_PTR_ _Pragma("pop_macro(\"ULONG_PTR_\")") placemap_unused_ULONG_PTR
#pragma push_macro("FARPROC_")
#define FARPROC_ _Pragma("pop_macro(\"FARPROC_\")") placemap_unused_FARPROC

/* Boost.Interprocess passes a long for a LONG or a DWORD. The overloads below take that, and lend the call a word. */
namespace placemap_boost {
template <class Word, class Long> class lent {
    Long *whole;
    Word word;

public:
    explicit lent(Long *given) : whole(given), word(given ? static_cast<Word>(*given) : 0) {}
    ~lent() {
        if (whole) *whole = word;
    }
    operator Word *() { return whole ? &word : nullptr; }
};
typedef lent<int, long> as_LONG;
typedef lent<unsigned, unsigned long> as_DWORD;

int read(void *, void *, unsigned, unsigned *, void *) __asm__("ReadFile");
int write(void *, const void *, unsigned, unsigned *, void *) __asm__("WriteFile");
unsigned seek(void *, int, int *, unsigned) __asm__("SetFilePointer");
int protect(void *, __SIZE_TYPE__, unsigned, unsigned *) __asm__("VirtualProtect");
int release(void *, int, int *) __asm__("placemap_ReleaseSemaphore");
}

/* As templates they give way to Boost's own, where a null pointer suits both. */
namespace boost {
namespace winapi {
template <class = void> int ReadFile(void *file, void *buffer, unsigned size, unsigned long *done, void *position) {
    return placemap_boost::read(file, buffer, size, placemap_boost::as_DWORD(done), position);
}
template <class = void> int WriteFile(void *file, const void *buffer, unsigned size, unsigned long *done, void *position) {
    return placemap_boost::write(file, buffer, size, placemap_boost::as_DWORD(done), position);
}
template <class = void> unsigned SetFilePointer(void *file, int distance, long *high, unsigned method) {
    return placemap_boost::seek(file, distance, placemap_boost::as_LONG(high), method);
}
}

namespace ipwinapiext {
template <class = void> int VirtualProtect(void *address, __SIZE_TYPE__ size, unsigned wanted, unsigned long *old) {
    return placemap_boost::protect(address, size, wanted, placemap_boost::as_DWORD(old));
}
/* There is no registry, so a program that reaches these does not link. */
int RegQueryValueExA(void *, const char *, unsigned long *, unsigned long *, unsigned char *, unsigned long *);
int RegQueryValueExW(void *, const wchar_t *, unsigned long *, unsigned long *, unsigned char *, unsigned long *);
}

namespace interprocess {
namespace winapi {
template <class = void> int ReleaseSemaphore(void *semaphore, int count, long *before) {
    return placemap_boost::release(semaphore, count, placemap_boost::as_LONG(before));
}

/* A contended lock asks for the scheduler's tick, in steps of 100 ns. Boost's own function would fill half of each long. */
inline bool query_timer_resolution(unsigned long *longest, unsigned long *shortest, unsigned long *now) {
    timespec tick = {};
    bool is_known = clock_getres(CLOCK_MONOTONIC_COARSE, &tick) == 0;
    *longest = *shortest = *now = tick.tv_nsec / 100;
    return is_known;
}
#pragma push_macro("query_timer_resolution")
#define query_timer_resolution _Pragma("pop_macro(\"query_timer_resolution\")") placemap_unused_query
}
}
}

}

#endif
