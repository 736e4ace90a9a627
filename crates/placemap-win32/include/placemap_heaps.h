/* A released name. Its declarations are in the headers that Windows gives them. */
#include "windows.h"
