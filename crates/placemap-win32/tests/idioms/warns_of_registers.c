/* Memory for generated code. It warns of: Microsoft's registers */
#include <windows.h>

void *room_for_code(void) { return VirtualAlloc(NULL, 4096, MEM_COMMIT, PAGE_EXECUTE_READWRITE); }
