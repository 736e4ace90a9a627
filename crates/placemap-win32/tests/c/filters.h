/* For cases in which the kernel refuses a call, as in a sandbox. Include it after check.h. */
#include <sys/prctl.h>

/* Musl comes without the kernel's headers. */
struct instruction {
    unsigned short code;
    unsigned char if_so, if_not;
    unsigned value;
};

/* From now on, that call gives `error` if its third argument is from `lowest` to `highest`. */
HELPER BOOL refuse_call(unsigned number, unsigned lowest, unsigned highest, unsigned error) {
    enum { LOAD = 0x20, IF_EQUAL = 0x15, IF_ABOVE = 0x25, IF_AT_LEAST = 0x35, GIVE = 6, NUMBER = 0, THIRD_ARGUMENT = 32, AS_A_FILTER = 2 };
    const unsigned refusal = 0x50000 | error, permission = 0x7FFF0000;
    struct instruction code[] = {
        {LOAD, 0, 0, NUMBER},      {IF_EQUAL, 0, 4, number}, {LOAD, 0, 0, THIRD_ARGUMENT}, {IF_AT_LEAST, 0, 2, lowest},
        {IF_ABOVE, 1, 0, highest}, {GIVE, 0, 0, refusal},    {GIVE, 0, 0, permission},
    };
    struct {
        unsigned short len;
        struct instruction *code;
    } filter = {sizeof code / sizeof *code, code};
    BOOL is_set = !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, AS_A_FILTER, &filter);
    if (!is_set) printf("SKIPPED a refused system call: no seccomp here\n");
    return is_set;
}
