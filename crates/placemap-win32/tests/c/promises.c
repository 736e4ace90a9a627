/* Single statements of the manual: small functions, documented differences and limits. */
#define PLACEMAP_COMPANIONS
#include <errno.h>
#include <fcntl.h>
#include <io.h>
#include <ntsecapi.h>
#include <placemap.h>
#include <process.h>
#include <psapi.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <winternl.h>

#include "probe.h"

#include "children.h"

#define SELF GetCurrentProcess()

/* The number after `name` in a file of `/proc`. */
static ULONGLONG kernels(const char *path, const char *name) {
    char line[300];
    ULONGLONG number = 0;
    FILE *file = given(fopen(path, "r"));
    while (fgets(line, sizeof line, file))
        if (!strncmp(line, name, strlen(name))) number = strtoull(line + strlen(name), NULL, 10);
    fclose(file);
    return number;
}

static ULONGLONG locked_bytes(void) {
    return kernels("/proc/self/status", "VmLck:") << 10;
}

/* Tells whether a system call can write there. */
static BOOL kernel_can_write(void *address) {
    int zeros = open("/dev/zero", O_RDONLY);
    BOOL can = read(zeros, address, 1) == 1;
    CHECK(can || errno == EFAULT);
    close(zeros);
    return can;
}

/* Runs a case anew with a variable that the library reads once. Gives TRUE in that run. */
static BOOL is_rerun_with(const char *variable, const char *value, const char *title) {
    if (getenv(variable)) return TRUE;
    pid_t child = fork();
    if (!child) _exit(setenv(variable, value, 1) || execl("/proc/self/exe", "again", title, (char *)NULL));
    EQUAL(exit_code(child), 0);
    return FALSE;
}

CASE(a_system_call_on_a_guard_page_fails_and_leaves_the_guard) {
    char *page = commit(PAGE);
    CHECK(protect(page, 1, PAGE_READWRITE | PAGE_GUARD) && !kernel_can_write(page));
    EQUAL(try_read(page), EXCEPTION_GUARD_PAGE);
    CHECK(kernel_can_write(page));
}

CASE(foreign_memory_takes_no_guard_and_keeps_its_data_at_a_reset) {
    char *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    FAILS(ERROR_NOT_SUPPORTED, protect(page, 1, PAGE_READWRITE | PAGE_GUARD));
    EQUAL(try_write(page), 0);
    CHECK(VirtualAlloc(page, PAGE, MEM_RESET, PAGE_NOACCESS) && !madvise(page, PAGE, MADV_PAGEOUT) && *page == 1);
}

CASE(watched_locked_and_shared_pages_keep_their_data_at_a_reset) {
    char *pages[] = {given(VirtualAlloc(NULL, PAGE, MEM_RESERVE | MEM_COMMIT | MEM_WRITE_WATCH, PAGE_READWRITE)), commit(PAGE),
                     view_of(section_of(PAGE_READWRITE, PAGE), FILE_MAP_WRITE)};
    CHECK(VirtualLock(pages[1], 1));
    for (int at = 0; at < 3; at++) {
        *pages[at] = 7;
        CHECK(VirtualAlloc(pages[at], PAGE, MEM_RESET, PAGE_NOACCESS));
        madvise(pages[at], PAGE, MADV_PAGEOUT);
        EQUAL(*(volatile char *)pages[at], 7);
    }
}

CASE(a_copied_page_or_a_static_one_that_was_offered_can_be_reclaimed) {
    static char zeros[3 * 65536];
    HANDLE section = section_of(PAGE_READWRITE, BLOCK);
    char *shared = view_of(section, FILE_MAP_WRITE), *in_program = zeros + 2 * 65536 - (size_t)zeros % 65536;
    char *pages[] = {in_program, view_of(section, FILE_MAP_COPY), view_of(section, FILE_MAP_WRITE), view_of(section, FILE_MAP_READ)};
    for (int index = 0; index < 4; index++) {
        char *page = pages[index];
        CHECK(page == in_program || protect(page, PAGE, PAGE_WRITECOPY));
        *page = 7;
        EQUAL(OfferVirtualMemory(page, PAGE, VmOfferPriorityLow), 0);
        EQUAL(ReclaimVirtualMemory(page, PAGE), 0);
        CHECK(!failures && ++*page == 8 && !*shared);
    }
}

CASE(a_page_that_only_executes_can_be_read) {
    char *page = commit(PAGE);
    put_return(page);
    CHECK(protect(page, 1, PAGE_EXECUTE) && !try_call(page) && !try_read(page));
    EQUAL(try_write(page), VIOLATION);
}

CASE(nonpaged_memory_is_locked_and_the_hint_of_64k_pages_is_taken) {
    MEM_EXTENDED_PARAMETER flags = {.Type = MemExtendedParameterAttributeFlags, .ULong64 = MEM_EXTENDED_PARAMETER_NONPAGED};
    ULONGLONG before = locked_bytes();
    CHECK(VirtualAlloc2(NULL, NULL, PAGE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE, &flags, 1));
    EQUAL(locked_bytes() - before, PAGE);
    char *hinted = given(VirtualAlloc2(NULL, NULL, BLOCK, MEM_RESERVE | MEM_COMMIT | MEM_64K_PAGES, PAGE_READWRITE, NULL, 0));
    CHECK(VirtualFree(hinted, PAGE, MEM_DECOMMIT) && try_read(hinted) == VIOLATION);
}

CASE(the_attribute_of_large_pages_is_the_flag) {
    MEM_EXTENDED_PARAMETER flags = {.Type = MemExtendedParameterAttributeFlags, .ULong64 = MEM_EXTENDED_PARAMETER_NONPAGED_LARGE};
    SIZE_T large = GetLargePageMinimum();
    PSAPI_WORKING_SET_EX_INFORMATION entry = {.VirtualAddress = large ? VirtualAlloc2(NULL, NULL, large, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE, &flags, 1) : NULL};
    if (!entry.VirtualAddress && (!large || GetLastError() == ERROR_NO_SYSTEM_RESOURCES)) {
        printf("SKIPPED the attribute of large pages: there are none here\n");
        return;
    }
    CHECK(QueryWorkingSetEx(SELF, &entry, sizeof entry) && entry.VirtualAttributes.LargePage);
}

CASE(a_counted_string_has_its_bytes_and_a_stray_heap_cannot_be_compacted) {
    UNICODE_STRING counted;
    RtlInitUnicodeString(&counted, L"abc");
    CHECK(counted.Length == 3 * sizeof(WCHAR) && counted.MaximumLength == 4 * sizeof(WCHAR) && counted.Buffer[2] == 'c');
    HeapCompact(GetProcessHeap(), 0);
    EQUAL(GetLastError(), 0);
    FAILS(ERROR_INVALID_HANDLE, HeapCompact(NULL, 0));
}

CASE(the_least_working_set_raises_the_quota_for_locks_as_far_as_allowed) {
    struct rlimit limit = {PAGE, 4 * PAGE};
    SIZE_T least, most;
    char *base = commit(8 * PAGE);
    become_nobody();
    CHECK(!setrlimit(RLIMIT_MEMLOCK, &limit));
    FAILS(ERROR_WORKING_SET_QUOTA, VirtualLock(base, 2 * PAGE));
    CHECK(SetProcessWorkingSetSize(SELF, 8 * PAGE, 9 * PAGE) && VirtualLock(base, 4 * PAGE));
    FAILS(ERROR_WORKING_SET_QUOTA, VirtualLock(base, 5 * PAGE));
    CHECK(GetProcessWorkingSetSize(SELF, &least, &most) && least == 8 * PAGE && most == 9 * PAGE);
}

static BOOL is_in_working_set(void *page) {
    PSAPI_WORKING_SET_EX_INFORMATION entry = {.VirtualAddress = page};
    CHECK(K32QueryWorkingSetEx(SELF, &entry, sizeof entry));
    return entry.VirtualAttributes.Valid;
}

CASE(emptying_the_working_set_takes_reset_pages_and_keeps_all_data) {
    /* A page that is still in another processor's batch cannot be taken. */
    CHECK(SetThreadAffinityMask(GetCurrentThread(), (DWORD_PTR)1 << GetCurrentProcessorNumber()));
    char *base = commit(2 * PAGE);
    base[0] = base[PAGE] = 7;
    CHECK(is_in_working_set(base) && VirtualAlloc(base, PAGE, MEM_RESET, PAGE_NOACCESS) && EmptyWorkingSet(SELF));
    CHECK(!is_in_working_set(base) && base[PAGE] == 7);
}

CASE(a_commit_of_another_process_reaches_system_calls_after_a_touch_a_query_or_a_protect) {
    char *view = view_of(section_of(PAGE_READWRITE | SEC_RESERVE, 6 * BLOCK), FILE_MAP_WRITE);
    for (int way = 0; way < 3; way++) {
        char *page = view + 2 * way * BLOCK;
        if (!fork()) _exit(!VirtualAlloc(page, 1, MEM_COMMIT, PAGE_READWRITE));
        await_children();
        CHECK(way == 0 ? !try_read(page) : way == 1 ? query(page).State == MEM_COMMIT : protect(page, 1, PAGE_READWRITE));
        CHECK(kernel_can_write(page) && !kernel_can_write(page + BLOCK));
    }
}

CASE(a_view_with_the_flag_to_reserve_grows_its_file_at_a_commit) {
    HANDLE file = file_of(1, GENERIC_READ | GENERIC_WRITE), section = given(try_section(file, PAGE_READWRITE, 0));
    char *view = given(MapViewOfFile(section, FILE_MAP_WRITE | FILE_MAP_RESERVE, 0, 0, 4 * BLOCK));
    EQUAL(try_read(view + BLOCK), VIOLATION);
    CHECK(VirtualAlloc(view + BLOCK, 1, MEM_COMMIT, PAGE_READWRITE) && !try_write(view + BLOCK));
    EQUAL(size_of(file), BLOCK + PAGE);
}

CASE(a_view_for_a_process_and_a_node_shows_its_offset) {
    HANDLE section = section_of(PAGE_READWRITE, 2 * BLOCK);
    view_of(section, FILE_MAP_WRITE)[BLOCK] = 7;
    char *view = given(MapViewOfFileNuma2(section, SELF, BLOCK, NULL, BLOCK, 0, PAGE_READONLY, 0));
    CHECK(*view == 7 && try_write(view) == VIOLATION);
}

CASE(a_file_on_a_noexec_mount_cannot_be_executed) {
    const char *folder = unique("");
    if (mkdir(folder, 0700) || unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) || mount("tmpfs", folder, "tmpfs", MS_NOEXEC, NULL)) {
        printf("SKIPPED a mount without execution: it cannot be made here\n");
        return;
    }
    CHECK(!chdir(folder));
    HANDLE section = given(try_section(file_of(1, GENERIC_READ | GENERIC_EXECUTE), PAGE_EXECUTE_READ, 0));
    FAILS(ERROR_ACCESS_DENIED, MapViewOfFile(section, FILE_MAP_READ | FILE_MAP_EXECUTE, 0, 0, 0));
    EQUAL(try_read(view_of(section, FILE_MAP_READ)), 0);
}

CASE(the_handle_of_a_descriptor_has_no_right_to_execute) {
    int fd = open(unique(""), O_RDWR | O_CREAT, 0700);
    CHECK(write(fd, "x", 1) == 1 && try_section((HANDLE)_get_osfhandle(fd), PAGE_READWRITE, 0));
    FAILS(ERROR_ACCESS_DENIED, try_section((HANDLE)_get_osfhandle(fd), PAGE_EXECUTE_READ, 0));
}

CASE(an_unbuffered_file_takes_any_length_and_an_overlapped_transfer_is_done_at_once) {
    OVERLAPPED at = {.Offset = 3};
    DWORD done = 0;
    HANDLE file = given(CreateFileA(unique(""), GENERIC_WRITE, 0, NULL, CREATE_NEW, FILE_FLAG_NO_BUFFERING | FILE_FLAG_OVERLAPPED, NULL));
    CHECK(WriteFile(file, "odd", 3, NULL, &at) && size_of(file) == 6);
    CHECK(GetOverlappedResult(file, &at, &done, FALSE) && done == 3);
}

CASE(what_cannot_be_honoured_is_refused_as_not_supported) {
    char text[9];
    PROCESS_HEAP_ENTRY entry = {0};
    HANDLE event = given(CreateEventA(NULL, FALSE, FALSE, NULL));
    FAILS(ERROR_NOT_SUPPORTED, SetHandleInformation(event, HANDLE_FLAG_PROTECT_FROM_CLOSE, HANDLE_FLAG_PROTECT_FROM_CLOSE));
    FAILS(ERROR_NOT_SUPPORTED, FormatMessageA(FORMAT_MESSAGE_FROM_STRING, "text", 0, 0, text, sizeof text, NULL));
    FAILS(ERROR_NOT_SUPPORTED, HeapWalk(GetProcessHeap(), &entry));
}

CASE(some_calls_work_in_this_process_only_and_a_child_is_not_opted_in) {
    volatile LONG *is_ready = shared_words();
    CHECK(PlacemapServe());
    pid_t target = fork();
    if (!target) *is_ready = 1, pause();
    while (!*is_ready) usleep(100);
    FAILS(ERROR_ACCESS_DENIED, OpenProcess(PROCESS_ALL_ACCESS, FALSE, target));
    kill_and_reap(target);
    if (!(target = fork())) *is_ready = PlacemapServe() ? 2 : 3, pause();
    while (*is_ready == 1) usleep(100);
    HANDLE process = given(OpenProcess(PROCESS_ALL_ACCESS, FALSE, target)), copy;
    char *there = given(VirtualAllocEx(process, NULL, PAGE, MEM_COMMIT, PAGE_EXECUTE_READ));
    ULONG_PTR count = 1, frame;
    WIN32_MEMORY_RANGE_ENTRY range = {there, PAGE};
    PSAPI_WORKING_SET_EX_INFORMATION entry = {.VirtualAddress = there};
    CFG_CALL_TARGET_INFO call = {0, CFG_CALL_TARGET_VALID};
    MEM_EXTENDED_PARAMETER flags = {.Type = MemExtendedParameterAttributeFlags, .ULong64 = MEM_EXTENDED_PARAMETER_NONPAGED};
    FAILS(ERROR_NOT_SUPPORTED, AllocateUserPhysicalPages(process, &count, &frame));
    FAILS(ERROR_NOT_SUPPORTED, PrefetchVirtualMemory(process, 1, &range, 0));
    FAILS(ERROR_NOT_SUPPORTED, QueryWorkingSetEx(process, &entry, sizeof entry));
    FAILS(ERROR_NOT_SUPPORTED, SetProcessValidCallTargets(process, there, PAGE, 1, &call));
    FAILS(ERROR_NOT_SUPPORTED, VirtualAlloc2(process, NULL, PAGE, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE, &flags, 1));
    FAILS(ERROR_NOT_SUPPORTED, DuplicateHandle(process, section_of(PAGE_READWRITE, 1), SELF, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS));
    kill_and_reap(target);
}

static char *changing;
static volatile sig_atomic_t handled, refused;

static void change_too(int signal) {
    DWORD error = GetLastError();
    refused += !protect(changing, 1, PAGE_READWRITE);
    handled += signal == SIGALRM;
    SetLastError(error);
    /* From here, so that a slow machine still gets on between two signals. */
    if (handled < 300) ualarm(200, 0);
}

CASE(with_signals_blocked_no_handler_is_refused_the_pages_of_the_call_beneath) {
    if (!is_rerun_with("PLACEMAP_BLOCK_SIGNALS", "1", __func__)) return;
    changing = commit(PAGE);
    CHECK(signal(SIGALRM, change_too) != SIG_ERR && !raise(SIGALRM));
    while (handled < 300) CHECK(protect(changing, 1, PAGE_READONLY) && protect(changing, 1, PAGE_READWRITE));
    EQUAL(refused, 0);
}

static LONG WINAPI pass_on(EXCEPTION_POINTERS *exception) {
    handled += exception != NULL;
    return EXCEPTION_CONTINUE_SEARCH;
}

CASE(there_can_be_128_vectored_handlers) {
    for (int count = 0; count < 127; count++) CHECK(AddVectoredExceptionHandler(1, pass_on));
    CHECK(try_read(reserve(PAGE)) == VIOLATION && handled == 127);
    CHECK(AddVectoredExceptionHandler(1, pass_on) && !AddVectoredExceptionHandler(1, pass_on));
}

static volatile DWORD raised;

static LONG WINAPI note_and_mend(EXCEPTION_POINTERS *exception) {
    raised = exception->ExceptionRecord->ExceptionCode;
#ifdef __x86_64__
    exception->ContextRecord->EFlags &= ~0x100;
    exception->ContextRecord->MxCsr = exception->ContextRecord->FltSave.MxCsr = 0x1F80;
    if (raised == VIOLATION) exception->ContextRecord->Rip++;
#else
    SKIP(exception->ContextRecord);
#endif
    return EXCEPTION_CONTINUE_EXECUTION;
}

CASE(the_rarer_traps_of_the_processor_have_their_codes) {
    CHECK(AddVectoredExceptionHandler(1, note_and_mend));
#ifdef __x86_64__
    __asm__ volatile("sub $128, %%rsp; pushfq; orl $0x100, (%%rsp); popfq; nop; add $128, %%rsp" : : : "memory", "cc");
    EQUAL(raised, EXCEPTION_SINGLE_STEP);
    __asm__ volatile("hlt" : : : "memory");
    EQUAL(raised, VIOLATION);
    unsigned unmasked = 0x1F80 & ~0x200;
    float quotient = 1;
    __asm__ volatile("ldmxcsr %1; divss %2, %0" : "+x"(quotient) : "m"(unmasked), "x"(0.0f) : "memory");
    if (raised == VIOLATION) printf("SKIPPED floating-point traps: this emulator has none\n");
    else EQUAL(raised, EXCEPTION_FLT_DIVIDE_BY_ZERO);
#else
    /* An exclusive load across 16 bytes is misaligned on every version of the architecture. */
    __asm__ volatile("ldxr xzr, [%0]" : : "r"(commit(PAGE) + 12) : "memory");
    if (!raised) printf("SKIPPED misaligned loads: this emulator lets them pass\n");
    else EQUAL(raised, EXCEPTION_DATATYPE_MISALIGNMENT);
#endif
}

CASE(the_extended_forms_make_wait_for_and_open_objects) {
    const char *name = unique("");
    /* -1 is what a 64-bit LONG_MAX becomes. */
    HANDLE semaphore = given(CreateSemaphoreExA(NULL, 0, -1, name, 0, SEMAPHORE_ALL_ACCESS));
    HANDLE all[] = {given(OpenSemaphoreA(SEMAPHORE_ALL_ACCESS, FALSE, name)),
                    given(CreateEventExA(NULL, NULL, CREATE_EVENT_MANUAL_RESET | CREATE_EVENT_INITIAL_SET, EVENT_ALL_ACCESS)),
                    given(CreateMutexExA(NULL, NULL, CREATE_MUTEX_INITIAL_OWNER, MUTEX_ALL_ACCESS))};
    EQUAL(WaitForSingleObjectEx(all[0], 0, TRUE), WAIT_TIMEOUT);
    CHECK(ReleaseSemaphore(semaphore, MAXLONG, NULL));
    FAILS(ERROR_TOO_MANY_POSTS, ReleaseSemaphore(semaphore, 1, NULL));
    CHECK(!WaitForMultipleObjectsEx(3, all, TRUE, 0, TRUE) && !WaitForSingleObjectEx(all[1], 0, FALSE) && !SleepEx(0, TRUE));
    CHECK(ReleaseMutex(all[2]) && ReleaseMutex(all[2]) && !ReleaseMutex(all[2]));
}

CASE(initialisation_can_be_begun_and_completed_by_hand) {
    INIT_ONCE once;
    BOOL is_pending = FALSE;
    void *context = NULL;
    memset(&once, 0xEE, sizeof once);
    InitOnceInitialize(&once);
    CHECK(InitOnceBeginInitialize(&once, 0, &is_pending, NULL) && is_pending && InitOnceComplete(&once, INIT_ONCE_INIT_FAILED, NULL));
    CHECK(InitOnceBeginInitialize(&once, 0, &is_pending, NULL) && is_pending && InitOnceComplete(&once, 0, &once));
    CHECK(InitOnceBeginInitialize(&once, 0, &is_pending, &context) && !is_pending && context == &once);
}

static unsigned __stdcall look_around(void *word) {
    ULONG_PTR low, high;
    GROUP_AFFINITY one = {.Mask = (KAFFINITY)1 << sched_getcpu() % 64, .Group = sched_getcpu() / 64};
    cpu_set_t set;
    GetCurrentThreadStackLimits(&low, &high);
    CHECK(low < (ULONG_PTR)&low && (ULONG_PTR)&low < high && !kernel_can_write((char *)low - 1));
    CHECK(one.Mask && SetThreadGroupAffinity(GetCurrentThread(), &one, NULL));
    CHECK(!sched_getaffinity(0, sizeof set, &set) && CPU_COUNT(&set) == 1 && CPU_ISSET(64 * one.Group + __builtin_ctzll(one.Mask), &set));
    InterlockedIncrement((LONG *)word);
    WakeByAddressSingle(word);
    _endthreadex(7);
    return 0;
}

CASE(a_thread_of_the_runtime_knows_its_stack_binds_itself_and_wakes_its_maker) {
    LONG word = 0, zero = 0;
    DWORD code = 0;
    HANDLE thread = given((HANDLE)_beginthreadex(NULL, 0, look_around, &word, 0, NULL));
    while (!*(volatile LONG *)&word) CHECK(WaitOnAddress(&word, &zero, sizeof word, INFINITE));
    CHECK(!WaitForSingleObject(thread, INFINITE) && GetExitCodeThread(thread, &code) && code == 7);
}

CASE(there_can_be_65536_moveable_blocks) {
    int count = 0;
    while (count <= 65536 && GlobalAlloc(GMEM_MOVEABLE, 0)) count++;
    EQUAL(count, 65536);
}

CASE(each_stand_in_library_has_every_export) {
    const char *names[] = {"kernel32", "kernelbase", "psapi", "ntdll", "advapi32", "bcrypt.dll", "api-ms-win-core-memory-l1-1-6", "api-ms-win-core-synch-l1-2-0"};
    HMODULE own = NULL;
    for (int at = 0; at < 8; at++) CHECK(GetProcAddress(given(LoadLibraryExA(names[at], NULL, 0)), "VirtualAlloc2"));
    CHECK(GetModuleHandleExA(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, (LPCSTR)&failures, &own) && own == GetModuleHandleA(NULL));
    CHECK(!memcmp(own, "\177ELF", 4));
}

CASE(the_system_is_windows_10_on_this_machine) {
    OSVERSIONINFOA version = {.dwOSVersionInfoSize = sizeof version};
    SYSTEM_INFO info;
    ULONGLONG installed, random[2] = {0, 0};
    CHECK(GetVersionExA(&version) && version.dwMajorVersion == 10 && version.dwBuildNumber == 19044);
    GetNativeSystemInfo(&info);
    CHECK(info.dwPageSize == (DWORD)getpagesize() && info.dwAllocationGranularity == BLOCK);
    CHECK(GetPhysicallyInstalledSystemMemory(&installed) && installed && installed <= kernels("/proc/meminfo", "MemTotal:"));
    CHECK(RtlGenRandom(random, sizeof random) && random[0] && random[1] && random[0] != random[1]);
    EQUAL(IsDebuggerPresent(), kernels("/proc/self/status", "TracerPid:") != 0);
#ifdef __x86_64__
    CHECK(IsProcessorFeaturePresent(PF_XMMI64_INSTRUCTIONS_AVAILABLE) && !IsProcessorFeaturePresent(PF_ARM_NEON_INSTRUCTIONS_AVAILABLE));
#else
    CHECK(!IsProcessorFeaturePresent(PF_XMMI64_INSTRUCTIONS_AVAILABLE) && IsProcessorFeaturePresent(PF_ARM_NEON_INSTRUCTIONS_AVAILABLE));
#endif
}

CASE(a_terminal_is_a_console_and_can_be_a_standard_handle) {
    struct winsize size = {.ws_row = 30, .ws_col = 90};
    CONSOLE_SCREEN_BUFFER_INFO info;
    char text[2];
    DWORD done;
    FAILS(ERROR_INVALID_HANDLE, WriteConsoleA(file_of(1, GENERIC_WRITE), "x", 1, &done, NULL));
    int master = posix_openpt(O_RDWR | O_NOCTTY), terminal = master < 0 || unlockpt(master) ? -1 : open(ptsname(master), O_RDWR | O_NOCTTY);
    if (terminal < 0) {
        printf("SKIPPED a console: no terminal can be made here\n");
        return;
    }
    CHECK(!ioctl(master, TIOCSWINSZ, &size) && SetStdHandle(STD_OUTPUT_HANDLE, (HANDLE)_get_osfhandle(terminal)));
    CHECK(GetConsoleScreenBufferInfo(GetStdHandle(STD_OUTPUT_HANDLE), &info) && info.dwSize.X == 90 && info.dwSize.Y == 30);
    CHECK(WriteConsoleW(GetStdHandle(STD_OUTPUT_HANDLE), L"\u00E9", 1, &done, NULL) && read(master, text, 2) == 2 && !memcmp(text, "\xC3\xA9", 2));
}

CASE(a_symbolic_link_is_a_reparse_point_with_its_targets_kind_and_size) {
    WIN32_FILE_ATTRIBUTE_DATA facts;
    CHECK(!mkdir("links", 0700) && !chdir("links"));
    CHECK(resize(given(open_file("file", GENERIC_WRITE, CREATE_NEW)), 8) && !symlink("file", "link") && !symlink(".", "here"));
    CHECK(GetFileAttributesExA("link", GetFileExInfoStandard, &facts) && facts.nFileSizeLow == 8 && facts.dwFileAttributes & FILE_ATTRIBUTE_REPARSE_POINT);
    EQUAL(GetFileAttributesA("here"), FILE_ATTRIBUTE_REPARSE_POINT | FILE_ATTRIBUTE_DIRECTORY);
}
