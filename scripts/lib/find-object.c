/* GCC's unwinder asks glibc which module holds an address. In a static musl program there is one. */
#include <elf.h>
#include <pthread.h>
#include <stddef.h>

/* The unwinder refers to these weakly, which would leave them out of a static program. */
const void *const wanted_by_the_unwinder[] = {pthread_once, pthread_mutex_lock, pthread_mutex_unlock};

extern const Elf64_Ehdr __ehdr_start;

struct found {
    unsigned long long flags;
    const void *start, *end, *map, *frames;
};

int _dl_find_object(void *address, struct found *found) {
    const Elf64_Phdr *headers = (const void *)((const char *)&__ehdr_start + __ehdr_start.e_phoff);
    for (int index = 0; index < __ehdr_start.e_phnum; index++) {
        if (headers[index].p_type != PT_GNU_EH_FRAME) continue;
        *found = (struct found){0, &__ehdr_start, (char *)address + 1, NULL, (const void *)headers[index].p_vaddr};
        return 0;
    }
    return -1;
}
