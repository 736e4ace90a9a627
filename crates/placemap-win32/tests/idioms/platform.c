/* The program takes its Windows path, and can still choose the C library's features. */
#undef _GNU_SOURCE
#define _GNU_SOURCE
#include <sched.h>
#include <wchar.h>
#include <windows.h>

#if !defined(_WIN32) || !defined(_WIN64) || !defined(WIN32) || !defined(_INC_WINDOWS)
#error "a macro of Windows is missing"
#endif
#if defined(__linux__) || defined(__linux) || defined(linux) || defined(__unix__) || defined(__unix) || defined(unix)
#error "a macro of Linux is left"
#endif

int main(void) { return sched_getcpu() < 0 || min(2, 3) != 2 || max(2, 3) != 3; }
