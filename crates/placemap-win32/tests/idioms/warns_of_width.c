/* This may point to a long, or to a LONG. It warns of: the width of this word is in doubt */
#include <windows.h>

#if defined(__cplusplus) && defined(__clang__)
/* There only an argument in parentheses is looked at. */
long count(long *target) { return InterlockedIncrement((target)); }
#else
long count(long *target) { return InterlockedIncrement(target); }
#endif
