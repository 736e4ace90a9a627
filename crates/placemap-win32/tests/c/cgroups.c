/* A control group as a job. */
#define PLACEMAP_COMPANIONS
#include "check.h"
#include "pretend.h"

static JOBOBJECT_EXTENDED_LIMIT_INFORMATION info;

static BOOL is_in_job(void) {
    BOOL is_in = 7;
    CHECK(IsProcessInJob(GetCurrentProcess(), NULL, &is_in));
    return is_in;
}

static BOOL ask(JOBOBJECTINFOCLASS kind, DWORD *written) {
    memset(&info, 0xEE, sizeof info);
    return QueryInformationJobObject(NULL, kind, &info, sizeof info, written);
}

CASE(a_job_follows_the_files_of_its_group) {
    DWORD written = 0;
    if (!pretend("/proc", __func__)) return;
    put("0::/job", "/proc/thread-self/cgroup");
    put("1 0 0:1 / /proc/groups rw - cgroup2 none rw", "/proc/thread-self/mountinfo");
    put("max", "/proc/groups/job/memory.max");
    EQUAL(is_in_job(), FALSE);
    FAILS(ERROR_ACCESS_DENIED, ask(JobObjectExtendedLimitInformation, NULL));

    put("67108864", "/proc/groups/job/memory.max");
    put("8388608", "/proc/groups/job/memory.current");
    commit(1 << 20);
    EQUAL(is_in_job(), TRUE);
    CHECK(ask(JobObjectExtendedLimitInformation, &written) && written == sizeof info);
    EQUAL(info.BasicLimitInformation.LimitFlags, JOB_OBJECT_LIMIT_JOB_MEMORY);
    CHECK(info.JobMemoryLimit == 64 << 20 && info.ProcessMemoryLimit == 0);
    CHECK(info.PeakJobMemoryUsed == 8 << 20 && info.PeakProcessMemoryUsed >= 1 << 20);

    put("33554432", "/proc/groups/memory.max");
    put("4096", "/proc/groups/job/memory.current");
    CHECK(ask(JobObjectExtendedLimitInformation, NULL));
    CHECK(info.JobMemoryLimit == 32 << 20 && info.PeakJobMemoryUsed == 8 << 20);

    CHECK(ask(JobObjectBasicLimitInformation, &written) && written == sizeof info.BasicLimitInformation);
    CHECK(info.BasicLimitInformation.LimitFlags == 0 && *(BYTE *)&info.IoInfo == 0xEE);
    FAILS(ERROR_NOT_SUPPORTED, ask((JOBOBJECTINFOCLASS)1, NULL));
    FAILS(ERROR_INVALID_HANDLE,
          QueryInformationJobObject(GetCurrentProcess(), JobObjectExtendedLimitInformation, &info, sizeof info, NULL));
    FAILS(ERROR_NOACCESS, QueryInformationJobObject(NULL, JobObjectExtendedLimitInformation, NULL, sizeof info, NULL));
}

/* Whoever puts this process in a group gives the limit in PLACEMAP_TEST_CGROUP_MIB. */
CASE(a_job_has_the_limit_and_the_use_of_a_real_group) {
    const char *limit = getenv("PLACEMAP_TEST_CGROUP_MIB");
    if (!limit) return (void)printf("SKIPPED %s: no cgroup was made for it\n", __func__);
    memset(commit(16 << 20), 1, 16 << 20);
    CHECK(is_in_job() && ask(JobObjectExtendedLimitInformation, NULL));
    EQUAL(info.JobMemoryLimit, (SIZE_T)atoi(limit) << 20);
    CHECK(info.PeakJobMemoryUsed >= 16 << 20);
}
