/* The library under malloc, in a program that also has its own mmap. It must call neither. */
#include <pthread.h>

#include "check.h"

static __thread int inside;

void *mmap(void) { abort(); }
int munmap(void) { abort(); }
int mprotect(void) { abort(); }

/* Each block is an allocation, whose first page is a guard that holds the size. */
void *malloc(size_t size) {
    MEMORY_BASIC_INFORMATION info;
    SYSTEM_INFO system;
    DWORD old;
    if (inside++) abort();
    GetSystemInfo(&system);
    char *base = (char *)VirtualAlloc(NULL, system.dwPageSize + size + 1, MEM_RESERVE, PAGE_NOACCESS);
    if (!base || !VirtualAlloc(base, PAGE + size + 1, MEM_COMMIT, PAGE_READWRITE)) abort();
    *(size_t *)base = size;
    if (!VirtualProtect(base, 1, PAGE_READONLY, &old) || !VirtualQuery(&old, &info, sizeof info)) abort();
    if (VirtualFree(base + PAGE, 0, MEM_RELEASE) || GetLastError() != ERROR_INVALID_ADDRESS) abort();
    inside--;
    return base + PAGE;
}

void free(void *block) {
    if (inside++ || (block && !VirtualFree((char *)block - PAGE, 0, MEM_RELEASE))) abort();
    inside--;
}

void *calloc(size_t count, size_t size) {
    return malloc(count * size);
}

__attribute__((noinline)) static size_t length_of(void *block) {
    return *(size_t *)((ULONG_PTR)block - PAGE);
}

void *realloc(void *block, size_t size) {
    void *moved = malloc(size);
    if (block) memcpy(moved, block, length_of(block) < size ? length_of(block) : size);
    free(block);
    return moved;
}

static void *churn(void *unused) {
    for (int round = 0; round < 200; round++) {
        char *text = (char *)realloc(strdup("text"), 5 + round * 640);
        CHECK(!strcmp(text, "text") && query(text).AllocationBase == text - PAGE);
        free(text);
    }
    return unused;
}

CASE(threads_and_handles_use_the_allocator) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) EQUAL(pthread_create(&threads[i], NULL, churn, NULL), 0);
    CHECK(CloseHandle(section_of(PAGE_READWRITE, PAGE)));
    for (int i = 0; i < 4; i++) EQUAL(pthread_join(threads[i], NULL), 0);
}

CASE(looking_a_function_up_does_not_allocate) {
    char too_long[200] = "";
    memset(too_long, 'a', sizeof too_long - 1);
    inside++;
    HMODULE module = LoadLibraryA("KernelBase.dll");
    int is_found = module && GetModuleHandleW(L"kernelbase") == module && GetProcAddress(module, "VirtualAlloc2") &&
                   GetProcAddress(module, "LoadLibraryW") && IsApiSetImplemented("api-ms-win-core-memory-l1-1-6");
    int is_invented = LoadLibraryA(too_long) || LoadLibraryW(L"\x016Bernel32") || GetProcAddress(module, too_long) ||
                      GetProcAddress(module, "VirtualAllo") || GetProcAddress(module, "");
    CHECK(FreeLibrary(module));
    inside--;
    CHECK(is_found && !is_invented);
}
