/* A port may have sent a secure name to the plain call. Only with: companions */
#include <windows.h>

#include "expect.h"

#define swscanf_s swscanf

int main(void) {
    wchar_t word[4];
    EXPECT(swscanf_s(L"ab", L"%3ls", word) == 1 && !wcscmp(word, L"ab"));
    return failures;
}
