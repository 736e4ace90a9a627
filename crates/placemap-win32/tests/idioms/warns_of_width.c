/* This may point to a long, or to a LONG. It warns of: the width of this word is in doubt */
#include <windows.h>

long count(volatile long *target) { return InterlockedIncrement(target); }
