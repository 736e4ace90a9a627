/* For cases that fork. Include it after check.h. */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

/* Long loops take every so many rounds. Slow rigs set a high divisor. */
HELPER int stride(void) {
    const char *divisor = getenv("PLACEMAP_TEST_DIVISOR");
    return divisor && atoi(divisor) > 10 ? 7 : 1;
}

HELPER void await_children(void) {
    for (int status; wait(&status) > 0;) EQUAL(status, 0);
}

HELPER int exit_code(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status));
    return WEXITSTATUS(status);
}

HELPER void kill_and_reap(pid_t child) {
    CHECK(!kill(child, SIGKILL) && waitpid(child, NULL, 0) == child);
}

/* Root is not held to a file's permissions. */
HELPER void become_nobody(void) {
    if (!geteuid()) CHECK(!setuid(65534));
}

/* Whether the thread, of any process, sleeps or has ended. */
HELPER BOOL is_at_rest(LONG id) {
    char text[600] = "";
    sprintf(text, "/proc/%d/stat", (int)id);
    int fd = open(text, O_RDONLY);
    if (fd < 0) return TRUE;
    BOOL is_running = read(fd, text, sizeof text - 1) > 0 && !strchr("SZX", strrchr(text, ')')[2]);
    close(fd);
    return !is_running;
}

HELPER void await_rest(volatile LONG *id) {
    for (int looks = 0; looks < 3; usleep(300)) looks = *id && is_at_rest(*id) ? looks + 1 : 0;
}

static volatile LONG *meeting;

/* Gives 1,000 zeros that later children share. It also prepares `meet`. */
HELPER volatile LONG *shared_words(void) {
    meeting = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    return meeting + 1;
}

/* Returns in `count` processes at once. */
HELPER void meet(LONG count) {
    LONG all = (InterlockedIncrement(meeting) + count - 1) / count * count;
    while (*meeting < all) sched_yield();
}

/* The hard limit stays. */
HELPER void limit_descriptors(int soft_limit) {
    struct rlimit limit;
    CHECK(!getrlimit(RLIMIT_NOFILE, &limit));
    limit.rlim_cur = soft_limit;
    CHECK(!setrlimit(RLIMIT_NOFILE, &limit));
}

HELPER int count_descriptors(void) {
    int count = 0;
    for (int fd = 0; fd < 1024; fd++) count += fcntl(fd, F_GETFD) >= 0;
    return count;
}
