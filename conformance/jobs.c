/* The job that a process may be in. */
#define PLACEMAP_COMPANIONS
#include "check.h"

CASE(asking_about_a_job_needs_a_process_and_a_right) {
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL));
    HANDLE blind = given(OpenProcess(SYNCHRONIZE, FALSE, GetCurrentProcessId()));
    BOOL is_in = 7;
    CHECK(IsProcessInJob(GetCurrentProcess(), NULL, &is_in) && (is_in == FALSE || is_in == TRUE));
    FAILS(ERROR_ACCESS_DENIED, IsProcessInJob(blind, NULL, &is_in));
    FAILS(ERROR_INVALID_HANDLE, IsProcessInJob(NULL, NULL, &is_in));
    FAILS(ERROR_INVALID_HANDLE, IsProcessInJob(GetCurrentProcess(), event, &is_in));
}

CASE(the_limited_right_is_enough_to_ask) {
    HANDLE limited = given(OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, FALSE, GetCurrentProcessId()));
    BOOL is_in;
    CHECK(IsProcessInJob(limited, NULL, &is_in));
}

CASE(a_query_needs_a_class_and_room_for_it) {
    JOBOBJECT_EXTENDED_LIMIT_INFORMATION info;
    FAILS(ERROR_BAD_LENGTH,
          QueryInformationJobObject(NULL, JobObjectExtendedLimitInformation, &info, sizeof info - 1, NULL));
    FAILS(ERROR_BAD_LENGTH, QueryInformationJobObject(NULL, JobObjectBasicLimitInformation, &info,
                                                      sizeof info.BasicLimitInformation - 1, NULL));
    FAILS(ERROR_INVALID_PARAMETER, QueryInformationJobObject(NULL, (JOBOBJECTINFOCLASS)999, &info, sizeof info, NULL));
}
