/* The checks of the idiom programs. It includes no header of Windows. */
#include <stdio.h>

static int failures;

static void expect(int is_true, const char *text, int line) {
    if (is_true) return;
    fprintf(stderr, "line %d: %s is false\n", line, text);
    failures++;
}
#define EXPECT(...) expect((__VA_ARGS__) != 0, #__VA_ARGS__, __LINE__)
