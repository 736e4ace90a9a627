/* Which security attributes let another user in, and what that user cannot do. */
#include "native.h"

#include "children.h"
#include "users.h"

CASE(only_a_global_name_with_a_null_dacl_is_shared_between_users) {
    if (!has_own_machine()) return;
    SECURITY_DESCRIPTOR unset;
    SECURITY_ATTRIBUTES by_default = {sizeof by_default, &unset, FALSE};
    CHECK(InitializeSecurityDescriptor(&unset, SECURITY_DESCRIPTOR_REVISION));
    struct {
        SECURITY_ATTRIBUTES *attributes;
        const char *name;
        int answer;
    } rows[] = {{&open_to_all, "Global\\a", ERROR_ALREADY_EXISTS}, {&open_to_all, "Local\\a", 0}, {&open_to_all, "a", 0}, {&by_default, "Global\\a", 0}, {NULL, "Global\\a", 0}};
    for (int kind = 0; kind < 4; kind++) {
        for (int row = 0; row < 5; row++) {
            HANDLE made = given(make(kind, rows[row].attributes, rows[row].name));
            EQUAL(GetLastError(), 0);
            EQUAL(as_nobody(kind, &open_to_all, rows[row].name), rows[row].answer);
            EQUAL(as_nobody(kind, NULL, rows[row].name), rows[row].answer);
            CHECK(CloseHandle(made));
        }
    }
}

CASE(a_native_section_with_a_null_dacl_is_shared_too) {
    if (!has_own_machine()) return;
    for (int is_shared = 0; is_shared < 2; is_shared++) {
        const char path[] = "\\BaseNamedObjects\\a";
        USHORT units[sizeof path - 1];
        for (size_t at = 0; path[at]; at++) units[at] = path[at];
        ATTRIBUTES attributes = {sizeof attributes, NULL, &(TEXT16){sizeof units, sizeof units, units}, 0, is_shared ? &everyone : NULL, NULL};
        HANDLE section;
        EQUAL(NtCreateSection(&section, SECTION_ALL_ACCESS, &attributes, &(LARGE_INTEGER){.QuadPart = 1}, PAGE_READWRITE, SEC_COMMIT, NULL), 0);
        GIVES(0, WITH(NULL, 0, NtMapViewOfSection(section, SELF, &io.base, 0, 0, NULL, &io.size, 1, 0, PAGE_READWRITE)));
        EQUAL(as_nobody(0, &open_to_all, "Global\\a"), is_shared ? ERROR_ALREADY_EXISTS : 0);
        CHECK(CloseHandle(section));
    }
}
