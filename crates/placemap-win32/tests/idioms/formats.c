/* Wide formats mean what they mean on Windows, in the "C" locale too. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strsafe.h>
#include <unistd.h>
#include <wchar.h>
#include <windows.h>

#include "expect.h"

static wchar_t text[64];

static int forward(const wchar_t *format, ...) {
    int length;
    va_list values;
    va_start(values, format);
    length = vswprintf(text, 64, format, values);
    va_end(values);
    return length;
}

#define PRINTS(wanted, ...) EXPECT(swprintf(text, 64, __VA_ARGS__) == (int)wcslen(wanted) && !wcscmp(text, wanted))

#define ALL_ARGUMENTS L"6", L"%lu", &got.dword

/* A long of Windows may have either width here. */
static void longs(void) {
    struct { unsigned dword, behind; int number, last; long real; } got = {0, 7, 0, 7, -1};
    FILE *stream = tmpfile();
    struct { int bits : 3; short half; } small = {-1, -2};
    char narrow[32];
    PRINTS(L"-1 ffffffff -2 8589934592", L"%ld %lx %ld %lld", -1, -1, -2L, 1LL << 33);
    EXPECT(forward(L"%ld", -3) == 2 && !wcscmp(text, L"-3"));
    EXPECT(!StringCchPrintfA(narrow, 32, "%ld %lu %lu %lu %ld", -5, 1u, 2u, 3u, -4) && !strcmp(narrow, "-5 1 2 3 -4"));
    EXPECT(!StringCchPrintfW(text, 64, L"%ld %" PRIx64, -5, UINT64_MAX) && !wcscmp(text, L"-5 ffffffffffffffff"));
    EXPECT(swscanf(ALL_ARGUMENTS) == 1 && got.dword == 6 && got.behind == 7);
    PRINTS(L"-1  -2 8589934592", L"%ld %*ld %" PRIu64, small.bits, 3, small.half, (uint64_t)1 << 33);
    PRINTS(L"200000000 -1", L"%2$" PRIxPTR " %1$ld", -1, (uintptr_t)1 << 33);
    EXPECT(swprintf(text, 64, L"%ld%ln", -4, &got.number) == 2 && got.number == 2 && got.last == 7);
    EXPECT(forward(L"%llu", 1ULL << 33) == 10 && !wcscmp(text, L"8589934592"));
    EXPECT(!StringCchPrintfA(narrow, 32, "%" PRIu64, (uint64_t)1 << 33) && !strcmp(narrow, "8589934592"));
    EXPECT(swscanf(L"8 9", L"%2$lu %1$ld", &got.real, &got.dword) == 2 && got.dword == 8 && got.behind == 7);
    EXPECT(swscanf(L"1 2% 3 -4", L"%*ld %lu%% %ld %ld", &got.dword, &got.real, &got.number) == 3);
    EXPECT(got.dword == 2 && got.real == 3 && got.number == -4 && got.behind == 7 && got.last == 7);
    EXPECT(swscanf(L"a", L"a") == 0 && write(fileno(stream), "ff", 2) == 2 && !lseek(fileno(stream), 0, SEEK_SET));
    EXPECT(fwscanf(stream, L"%lx", &got.dword) == 1 && got.dword == 255 && got.behind == 7);
    EXPECT(swscanf_s(L"5", L"%lu", &got.dword) == 1 && got.dword == 5 && got.behind == 7);
}

static void other_integers(void) {
    struct { uint64_t address : 40; } packed = {0x123456789A};
    enum kind { NONE, SOME };
    struct { enum kind kind; unsigned behind; wchar_t unit, last; } got = {NONE, 7, 0, 7};
    long real = 0;
    PRINTS(L"123456789a 123456789b", L"%" PRIx64 " %" PRIx64, packed.address, packed.address + 1);
    EXPECT(swscanf(L"1 41 -1", L"%lu %lx %d", &got.kind, &got.unit, &real) == 3);
    EXPECT(got.kind != NONE && got.behind == 7 && got.unit == L'A' && got.last == 7 && real == -1);
}

int main(void) {
    char narrow[16] = "";
    wchar_t unit = 0;
    FILE *stream = tmpfile();

    PRINTS(L"Local\\name", L"Local\\%s", L"name");
    PRINTS(L"  ab|ab  |a", L"%4s|%-*s|%.1s", L"ab", 4, L"ab", L"ab");
    PRINTS(L"ab ab ab ab", L"%ls %ws %hs %S", L"ab", L"ab", "ab", "ab");
    PRINTS(L"\u20AC \u20AC x", L"%c %hs %C", L'\u20AC', "\xE2\x82\xAC", 'x');
    PRINTS(L"%s 100%", L"%%s %d%%", 100);
    PRINTS(L"8589934592 8589934592 -1", L"%I64u %Iu %I32d", 1ULL << 33, (size_t)1 << 33, -1);
    EXPECT(forward(L"<%s>", L"through") == 9 && !wcscmp(text, L"<through>"));
    EXPECT(swprintf(text, 3, L"%s", L"long") < 0 && wcslen(text) < 3);

    EXPECT(swscanf(L"wide narrow x", L"%s %hs %c", text, narrow, &unit) == 3);
    EXPECT(!wcscmp(text, L"wide") && !strcmp(narrow, "narrow") && unit == L'x');
    EXPECT(swscanf(L"%s]b", L"%[]%s]", text) == 1 && !wcscmp(text, L"%s]"));

    /* Windows lets a stream take both kinds of output. */
    EXPECT(fwprintf(stream, L"%s", L"\u20AC") == 1 && fprintf(stream, "a") == 1 && fwprintf(stream, L"%s", L"bc") == 2);
    rewind(stream);
    EXPECT(fgets(narrow, 16, stream) && !strcmp(narrow, "\xE2\x82\xAC" "abc"));
    rewind(stream);
    EXPECT(fwprintf(stream, L"%hs|%s|%d\n", "caf\xE9", L"\u20AC", 3) > 0);
    rewind(stream);
    EXPECT(fgets(narrow, 16, stream) && !strcmp(narrow, "caf\xE9|\xE2\x82\xAC|3\n"));
    longs();
    other_integers();
    return failures;
}
