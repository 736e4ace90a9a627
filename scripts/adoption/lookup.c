/* Prints those of its arguments that GetProcAddress finds, and then uses one such function. */
#include <stdio.h>
#include <windows.h>

typedef LPVOID(WINAPI *Allocate)(LPVOID, SIZE_T, DWORD, DWORD);

int main(int count, char **names) {
    HMODULE module = GetModuleHandleA("KernelBase.dll");
    for (int index = 1; index < count; index++)
        if (GetProcAddress(module, names[index])) puts(names[index]);
    Allocate allocate = (Allocate)(void (*)(void))GetProcAddress(module, "VirtualAlloc");
    return *(char *)allocate(NULL, 1, MEM_COMMIT, PAGE_READONLY);
}
