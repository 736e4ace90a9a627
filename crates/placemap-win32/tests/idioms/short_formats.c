/* Narrow formats know their types with a wchar_t of any size. With: -fshort-wchar */
#include <inttypes.h>
#include <string.h>
#include <strsafe.h>

#include "expect.h"

int main(void) {
    char text[32];
    EXPECT(!StringCchPrintfA(text, 32, "%ld %" PRIu64, -5, (uint64_t)5000000000) && !strcmp(text, "-5 5000000000"));
    return failures;
}
