/* Each program here is built twice, for Linux and on placemap, and prints a line for each job. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define NEED(condition) ((condition) ? (void)0 : (fprintf(stderr, "%s:%d failed\n", __FILE__, __LINE__), exit(1)))

static double nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

/* Prints the job, a tab, and the nanoseconds of one step. */
static void measure(const char *job, int steps, void (*step)(int)) {
    double start = nanoseconds();
    for (int done = 0; done < steps; done++) step(done);
    printf("%s\t%.0f\n", job, (nanoseconds() - start) / steps);
}
