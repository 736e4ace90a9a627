/* A released name. Its declarations are in the headers that Windows gives them. */
#ifdef PLACEMAP_COMPANIONS
#include "windows.h"
#endif
