/* What the programs of seh_programs.py call. The helpers come before the header, so that they are optimised. */
#include <stdio.h>
#include <string.h>

static unsigned notes[1 << 16], note_count, failures;
static volatile unsigned sink;
static unsigned *nowhere_at_run_time;
#define nowhere (*(unsigned *volatile *)&nowhere_at_run_time)

static __attribute__((unused)) void note(unsigned value) { notes[note_count++ % (1 << 16)] = value; }

static __attribute__((unused)) void fill(unsigned *all, unsigned value) {
    for (int at = 0; at < 40; at++) all[at] = value;
}

static __attribute__((unused)) unsigned sum(const unsigned *all) {
    unsigned total = 0;
    for (int at = 0; at < 40; at++) total += all[at];
    return total;
}

#define PLACEMAP_SEH
#include <windows.h>

#ifdef __x86_64__
#define ILLEGAL() __asm__ volatile("ud2" ::: "memory")
#else
#define ILLEGAL() __asm__ volatile("udf #0" ::: "memory")
#endif
/* A filter with locals of its own. */
#define SCRIBBLE(value) __extension__({ unsigned scrap[40]; fill(scrap, value); sink = sum(scrap); })

static unsigned *page;

static __attribute__((unused)) unsigned *closed_page(void) {
    VirtualFree(page, 1, MEM_DECOMMIT);
    return page;
}

/* The first filter that is asked opens that page. */
static int verdict(EXCEPTION_POINTERS *exception, int otherwise) {
    if (exception->ExceptionRecord->ExceptionInformation[1] != (ULONG_PTR)page) return otherwise;
    return VirtualAlloc(page, 1, MEM_COMMIT, PAGE_READWRITE) ? EXCEPTION_CONTINUE_EXECUTION : EXCEPTION_EXECUTE_HANDLER;
}

static __attribute__((unused)) void catch_many(unsigned count) {
    __try {
        if (count) RaiseException(5000 + count, 0, 0, NULL);
    } __except (EXCEPTION_EXECUTE_HANDLER) {
        catch_many(count - 1);
        failures |= GetExceptionCode() != 5000 + count;
    }
}

static void check(unsigned (*function)(unsigned), unsigned index, const unsigned *predicted, unsigned count) {
    if (!page) page = (unsigned *)VirtualAlloc(NULL, 1, MEM_RESERVE, PAGE_READWRITE);
    note_count = 0;
    __try {
        note(function(index));
    } __except (verdict(GetExceptionInformation(), EXCEPTION_EXECUTE_HANDLER)) {
        note(GetExceptionCode());
    }
    if (note_count == count && !memcmp(notes, predicted, count * sizeof *notes)) return;
    printf("f%u differs from the model\n", index);
    failures = 1;
}
