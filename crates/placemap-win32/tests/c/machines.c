/* The topology of made-up machines. */
#include <sys/resource.h>

#define PLACEMAP_COMPANIONS
#include "check.h"
#include "pretend.h"

#define SYSTEM "/sys/devices/system"

typedef SYSTEM_LOGICAL_PROCESSOR_INFORMATION Plain;
typedef SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX Extended;

static Extended *records[400];

static int ask(LOGICAL_PROCESSOR_RELATIONSHIP relation) {
    static Extended buffer[400];
    DWORD length = sizeof buffer;
    int count = 0;
    CHECK(GetLogicalProcessorInformationEx(relation, buffer, &length));
    for (DWORD at = 0; at < length; at += records[count++]->Size) records[count] = (Extended *)((char *)buffer + at);
    return count;
}

/* The masks, as "group:mask group:mask". */
static int are(const GROUP_AFFINITY *masks, int count, const char *wanted) {
    char text[200] = "";
    for (int i = 0; i < count; i++) sprintf(text + strlen(text), " %d:%zx", masks[i].Group, masks[i].Mask);
    if (count && !strcmp(text + 1, wanted)) return 1;
    printf("the masks are%s\n", text);
    return 0;
}

#define HOLDS(part, field, wanted) CHECK(are((part).field, (part).GroupCount, wanted))

static void put_cache(int cpu, int index, const char *level, const char *type, const char *size, const char *sharers) {
    const char *files[][2] = {{"level", level}, {"type", type}, {"size", size}, {"shared_cpu_list", sharers},
                              {"coherency_line_size", "64"}, {"ways_of_associativity", "8"}};
    for (size_t i = 0; i < ARRAYSIZE(files); i++) {
        put(files[i][1], SYSTEM "/cpu/cpu%d/cache/index%d/%s", cpu, index, files[i][0]);
    }
}

/*
 * Two packages, each a node of 24 cores. Core n has the processors n and n + 48. Processor 49 is
 * offline, and node 1 has only memory.
 */
static void put_server(void) {
    const char *halves[] = {"0-23,48-71", "24-47,72-95"};
    put("0-48,50-95", SYSTEM "/cpu/online");
    put("0-2", SYSTEM "/node/online");
    put(halves[0], SYSTEM "/node/node0/cpulist");
    put("", SYSTEM "/node/node1/cpulist");
    put(halves[1], SYSTEM "/node/node2/cpulist");
    for (int cpu = 0; cpu < 96; cpu++) {
        const char *package = halves[cpu % 48 / 24];
        char core[32];
        sprintf(core, "%d,%d", cpu % 48, cpu % 48 + 48);
        put(core, SYSTEM "/cpu/cpu%d/topology/thread_siblings_list", cpu);
        put(package, SYSTEM "/cpu/cpu%d/topology/core_siblings_list", cpu);
        put_cache(cpu, 0, "1", "Data", "48K", core);
        put_cache(cpu, 1, "1", "Instruction", "32K", core);
        put_cache(cpu, 2, "3", "Unified", "36864K", package);
    }
}

CASE(a_server_has_its_cores_caches_nodes_and_groups) {
    if (!pretend(SYSTEM, __func__)) return;
    put_server();
    EQUAL(ask(RelationProcessorCore), 48);
    HOLDS(records[0]->Processor, GroupMask, "0:1000000000001");
    HOLDS(records[1]->Processor, GroupMask, "0:2");
    HOLDS(records[47]->Processor, GroupMask, "0:800000000000 1:80000000");
    CHECK(records[0]->Processor.Flags == LTP_PC_SMT && records[1]->Processor.Flags == 0);

    EQUAL(ask(RelationProcessorPackage), 2);
    HOLDS(records[0]->Processor, GroupMask, "0:fffd000000ffffff 1:ff");
    HOLDS(records[1]->Processor, GroupMask, "0:ffffff000000 1:ffffff00");

    EQUAL(ask(RelationCache), 2 * 48 + 2);
    CACHE_RELATIONSHIP *data = &records[0]->Cache, *code = &records[1]->Cache, *last = &records[2]->Cache;
    CHECK(data->Level == 1 && data->Type == CacheData && data->CacheSize == 48 << 10);
    CHECK(code->Type == CacheInstruction && code->LineSize == 64 && code->Associativity == 8);
    CHECK(last->Level == 3 && last->Type == CacheUnified && last->CacheSize == 36 << 20);
    HOLDS(*last, GroupMasks, "0:fffd000000ffffff 1:ff");

    CHECK(ask(RelationNumaNode) == 2 && records[1]->NumaNode.NodeNumber == 2 && records[1]->Size == 48);
    HOLDS(records[1]->NumaNode, GroupMasks, "0:ffffff000000");
    CHECK(ask(RelationNumaNodeEx) == 2 && records[1]->Relationship == RelationNumaNode);
    HOLDS(records[1]->NumaNode, GroupMasks, "0:ffffff000000 1:ffffff00");

    CHECK(ask(RelationGroup) == 1 && records[0]->Group.ActiveGroupCount == 2);
    PROCESSOR_GROUP_INFO *groups = records[0]->Group.GroupInfo;
    CHECK(groups[0].ActiveProcessorCount == 63 && groups[0].ActiveProcessorMask == ~((KAFFINITY)1 << 49));
    CHECK(groups[1].ActiveProcessorCount == 32 && groups[1].ActiveProcessorMask == 0xFFFFFFFF);
    CHECK(GetActiveProcessorCount(ALL_PROCESSOR_GROUPS) == 95 && GetActiveProcessorCount(1) == 32);
    EQUAL(ask(RelationAll), 48 + 2 + 98 + 2 + 1);
}

CASE(the_plain_records_are_those_of_one_group) {
    static Plain plain[400];
    DWORD length = sizeof plain, counts[4] = {0}, largest = 0;
    GROUP_AFFINITY own;
    CHECK(GetThreadGroupAffinity(GetCurrentThread(), &own));
    if (own.Group != 0) return (void)printf("SKIPPED %s: it needs a processor of group 0\n", __func__);
    if (!pretend(SYSTEM, __func__)) return;
    put_server();
    CHECK(GetLogicalProcessorInformation(plain, &length));
    for (Plain *record = plain; record < plain + length / sizeof(Plain); record++) {
        counts[record->Relationship % 4]++;
        if (record->Relationship == RelationCache && record->Cache.Size > largest) largest = record->Cache.Size;
        if (record->Relationship == RelationProcessorCore) EQUAL(record->ProcessorCore.Flags, record->ProcessorMask != 2);
        if (record->Relationship == RelationNumaNode) EQUAL(record->NumaNode.NodeNumber, record->ProcessorMask & 1 ? 0 : 2);
    }
    CHECK(counts[RelationProcessorCore] == 48 && counts[RelationCache] == 98 && counts[RelationNumaNode] == 2);
    EQUAL(largest, 36 << 20);
}

CASE(processors_with_no_topology_are_cores_of_one_package_and_node) {
    if (!pretend(SYSTEM, __func__)) return;
    put("0-2,64", SYSTEM "/cpu/online");
    put("nonsense", SYSTEM "/cpu/cpu1/topology/thread_siblings_list");
    put("0-2", SYSTEM "/cpu/cpu0/cache/index0/shared_cpu_list");
    CHECK(ask(RelationProcessorCore) == 4 && records[3]->Processor.Flags == 0);
    HOLDS(records[3]->Processor, GroupMask, "1:1");
    EQUAL(ask(RelationProcessorPackage), 1);
    HOLDS(records[0]->Processor, GroupMask, "0:7 1:1");
    CHECK(ask(RelationNumaNodeEx) == 1 && records[0]->NumaNode.NodeNumber == 0);
    HOLDS(records[0]->NumaNode, GroupMasks, "0:7 1:1");
    EQUAL(ask(RelationCache), 0);
}

CASE(with_no_files_the_machine_has_at_least_the_processors_of_the_process) {
    DWORD_PTR own, machine;
    if (!pretend(SYSTEM, __func__)) return;
    CHECK(GetProcessAffinityMask(GetCurrentProcess(), &own, &machine) && !(own & ~machine));
    CHECK(SetThreadAffinityMask(GetCurrentThread(), own & -own) && SetThreadAffinityMask(GetCurrentThread(), own));
    EQUAL(ask(RelationProcessorCore), GetActiveProcessorCount(ALL_PROCESSOR_GROUPS));
    CHECK(ask(RelationProcessorPackage) == 1 && ask(RelationNumaNode) == 1 && ask(RelationGroup) == 1);
}

CASE(with_no_descriptor_free_the_topology_is_not_guessed) {
    static Extended buffer[400];
    DWORD length = sizeof buffer;
    struct rlimit before, none;
    EQUAL(getrlimit(RLIMIT_NOFILE, &before), 0);
    none = before, none.rlim_cur = 0;
    EQUAL(setrlimit(RLIMIT_NOFILE, &none), 0);
    FAILS(ERROR_TOO_MANY_OPEN_FILES, GetLogicalProcessorInformation((Plain *)buffer, &length));
    FAILS(ERROR_TOO_MANY_OPEN_FILES, GetLogicalProcessorInformationEx(RelationAll, buffer, &length));
    EQUAL(length, sizeof buffer);
    EQUAL(setrlimit(RLIMIT_NOFILE, &before), 0);
}
