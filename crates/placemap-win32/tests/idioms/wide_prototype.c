/* A W call that the program declares takes the whole name. */
#include <stddef.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C"
#endif
int DeleteFileW(const wchar_t *path);

int main(void) { return fclose(fopen("file", "w")) || !DeleteFileW(L"file"); }
