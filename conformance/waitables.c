/* Events, mutexes and semaphores. */
#define PLACEMAP_COMPANIONS
#include "check.h"

CASE(events_reset_as_they_were_made_to) {
    HANDLE both[] = {CreateEventA(NULL, FALSE, TRUE, NULL), CreateEventA(NULL, TRUE, FALSE, NULL)};
    EQUAL(WaitForMultipleObjects(2, both, TRUE, 1), WAIT_TIMEOUT);
    CHECK(SetEvent(both[1]));
    EQUAL(WaitForMultipleObjects(2, both, FALSE, 0), WAIT_OBJECT_0);
    EQUAL(WaitForMultipleObjects(2, both, FALSE, 0), WAIT_OBJECT_0 + 1);
    CHECK(!WaitForSingleObject(both[1], 0) && ResetEvent(both[1]) && WaitForSingleObject(both[1], 0) == WAIT_TIMEOUT);
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_PARAMETER, WaitForMultipleObjects(0, both, FALSE, 0));
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForSingleObject(NULL, 0));
    FAILS(ERROR_INVALID_HANDLE, ReleaseMutex(both[0]));
}

CASE(a_semaphore_counts_to_its_maximum) {
    HANDLE semaphore = given(CreateSemaphoreA(NULL, 1, 3, NULL));
    LONG before = 9;
    FAILS(ERROR_TOO_MANY_POSTS, ReleaseSemaphore(semaphore, 3, &before));
    CHECK(ReleaseSemaphore(semaphore, 1, &before) && before == 1);
    CHECK(!WaitForSingleObject(semaphore, 0) && !WaitForSingleObject(semaphore, 0));
    EQUAL(WaitForSingleObject(semaphore, 0), WAIT_TIMEOUT);
    FAILS(ERROR_INVALID_PARAMETER, CreateSemaphoreA(NULL, 4, 3, NULL));
}

static DWORD WINAPI take(void *mutex) { return WaitForSingleObject(mutex, INFINITE); }

CASE(a_mutex_nests_and_is_abandoned_with_its_thread) {
    HANDLE mutex = given(CreateMutexA(NULL, TRUE, NULL)), thread = given(CreateThread(NULL, 0, take, mutex, 0, NULL));
    CHECK(!WaitForSingleObject(mutex, 0) && ReleaseMutex(mutex) && WaitForSingleObject(thread, 10) == WAIT_TIMEOUT);
    EQUAL(SignalObjectAndWait(mutex, thread, INFINITE, FALSE), WAIT_OBJECT_0);
    FAILS(ERROR_NOT_OWNER, ReleaseMutex(mutex));
    EQUAL(WaitForSingleObject(mutex, 60000), WAIT_ABANDONED);
    CHECK(ReleaseMutex(mutex) && !WaitForSingleObject(mutex, 0));
}

CASE(bad_and_pseudo_handles_are_refused_before_anything_is_signalled) {
    HANDLE event = given(CreateEventA(NULL, TRUE, FALSE, NULL)), own[] = {GetCurrentProcess(), GetCurrentThread()}, deaf;
    HANDLE with_null[] = {given(CreateEventA(NULL, FALSE, TRUE, NULL)), NULL};
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, WaitForMultipleObjects(2, with_null, FALSE, 0));
    CHECK(WaitForSingleObject(own[0], 0) == WAIT_TIMEOUT && WaitForSingleObject(own[1], 0) == WAIT_TIMEOUT);
    CHECK(DuplicateHandle(own[0], event, own[0], &deaf, SYNCHRONIZE, FALSE, 0));
    FAILS_AS(WAIT_FAILED, ERROR_ACCESS_DENIED, SignalObjectAndWait(deaf, with_null[0], 0, FALSE));
    FAILS_AS(WAIT_FAILED, ERROR_INVALID_HANDLE, SignalObjectAndWait(event, NULL, 0, FALSE));
    CHECK(WaitForSingleObject(event, 0) == WAIT_TIMEOUT && WaitForSingleObject(with_null[0], 0) == WAIT_OBJECT_0);
}

CASE(a_mutex_loses_its_name_with_its_last_handle_though_it_is_owned) {
    const char *name = unique("");
    CHECK(CloseHandle(given(CreateMutexA(NULL, TRUE, name))));
    FAILS(ERROR_FILE_NOT_FOUND, OpenMutexA(SYNCHRONIZE, FALSE, name));
}

CASE(names_are_those_of_sections) {
    SECURITY_DESCRIPTOR open_to_all;
    SECURITY_ATTRIBUTES security = {sizeof security, &open_to_all, FALSE};
    const char *name = unique("Local\\");
    HANDLE first, second, listener;
    CHECK(InitializeSecurityDescriptor(&open_to_all, SECURITY_DESCRIPTOR_REVISION) && SetSecurityDescriptorDacl(&open_to_all, TRUE, NULL, FALSE));
    first = given(CreateEventA(&security, FALSE, FALSE, name)), second = given(CreateEventA(NULL, TRUE, TRUE, name));
    EQUAL(GetLastError(), ERROR_ALREADY_EXISTS);
    listener = given(OpenEventA(SYNCHRONIZE, FALSE, name));
    FAILS(ERROR_ACCESS_DENIED, SetEvent(listener));
    CHECK(WaitForSingleObject(listener, 0) == WAIT_TIMEOUT && SetEvent(second) && !WaitForSingleObject(listener, 0));
    FAILS(ERROR_INVALID_HANDLE, CreateMutexA(NULL, FALSE, name));
    FAILS(ERROR_INVALID_HANDLE, CreateFileMappingA(INVALID_HANDLE_VALUE, NULL, PAGE_READWRITE, 0, 1, name));
    CHECK(CloseHandle(first) && CloseHandle(second) && CloseHandle(listener));
    FAILS(ERROR_FILE_NOT_FOUND, OpenEventA(SYNCHRONIZE, FALSE, name));
}
