/* Cores, packages, caches, nodes and groups. */
#define PLACEMAP_COMPANIONS
#include "check.h"

typedef SYSTEM_LOGICAL_PROCESSOR_INFORMATION Plain;
typedef SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX Extended;

#define EACH(record, first, length)                                                  \
    for (Extended *record = (first); (char *)record < (char *)(first) + (length); \
         record = (Extended *)((char *)record + record->Size))

static Extended *ask(LOGICAL_PROCESSOR_RELATIONSHIP relation, DWORD *length) {
    Extended *records;
    *length = 0;
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetLogicalProcessorInformationEx(relation, NULL, length));
    records = (Extended *)given(malloc(*length));
    CHECK(GetLogicalProcessorInformationEx(relation, records, length));
    return records;
}

CASE(the_plain_records_hold_each_processor_once_in_each_way) {
    DWORD_PTR own, machine, held[4] = {0};
    DWORD length = 0;
    Plain *records;
    CHECK(GetProcessAffinityMask(GetCurrentProcess(), &own, &machine));
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetLogicalProcessorInformation(NULL, &length));
    records = (Plain *)given(malloc(length));
    CHECK(GetLogicalProcessorInformation(records, &length) && length % sizeof(Plain) == 0);
    for (Plain *record = records; record < records + length / sizeof(Plain); record++) {
        CHECK(record->Relationship < RelationGroup && record->ProcessorMask && !(record->ProcessorMask & ~machine));
        if (record->Relationship == RelationCache) {
            CHECK(record->Cache.Level >= 1 && record->Cache.Type <= CacheData);
        } else {
            EQUAL(held[record->Relationship % 4] & record->ProcessorMask, 0);
            held[record->Relationship % 4] |= record->ProcessorMask;
        }
    }
    EQUAL(held[RelationProcessorCore], machine);
    EQUAL(held[RelationProcessorPackage], machine);
    EQUAL(held[RelationNumaNode], machine);
    free(records);
}

CASE(cores_and_packages_add_up_to_the_machine) {
    LOGICAL_PROCESSOR_RELATIONSHIP relations[] = {RelationProcessorCore, RelationProcessorPackage};
    for (int i = 0; i < 2; i++) {
        DWORD length, all = 0;
        Extended *records = ask(relations[i], &length);
        EACH(record, records, length) {
            GROUP_AFFINITY *masks = record->Processor.GroupMask;
            DWORD members = 0;
            EQUAL(record->Relationship, relations[i]);
            EQUAL(record->Size, 32 + 16 * record->Processor.GroupCount);
            for (int group = 0; group < record->Processor.GroupCount; group++) {
                members += (DWORD)__builtin_popcountll(masks[group].Mask);
            }
            EQUAL(record->Processor.Flags, relations[i] == RelationProcessorCore && members > 1 ? LTP_PC_SMT : 0);
            all += members;
        }
        EQUAL(all, GetActiveProcessorCount(ALL_PROCESSOR_GROUPS));
        free(records);
    }
}

CASE(one_record_lists_the_groups) {
    DWORD length;
    Extended *record = ask(RelationGroup, &length);
    PROCESSOR_GROUP_INFO *groups = record->Group.GroupInfo;
    CHECK(record->Relationship == RelationGroup && record->Size == length);
    EQUAL(record->Group.ActiveGroupCount, GetActiveProcessorGroupCount());
    EQUAL(length, 32 + 48 * record->Group.ActiveGroupCount);
    for (WORD group = 0; group < record->Group.ActiveGroupCount; group++) {
        EQUAL(groups[group].ActiveProcessorCount, GetActiveProcessorCount(group));
        EQUAL(groups[group].ActiveProcessorCount, __builtin_popcountll(groups[group].ActiveProcessorMask));
        CHECK(groups[group].MaximumProcessorCount >= groups[group].ActiveProcessorCount);
    }
    free(record);
}

CASE(all_relations_come_in_one_list) {
    DWORD length, counts[8] = {0};
    Extended *records = ask(RelationAll, &length);
    EACH(record, records, length) counts[record->Relationship % 8]++;
    free(records);
    CHECK(counts[RelationProcessorCore] && counts[RelationProcessorPackage] && counts[RelationNumaNode]);
    for (int relation = RelationProcessorCore; relation <= RelationGroup; relation++) {
        if (!counts[relation]) continue;
        records = ask((LOGICAL_PROCESSOR_RELATIONSHIP)relation, &length);
        EACH(record, records, length) counts[record->Relationship % 8]--;
        EQUAL(counts[relation], 0);
        free(records);
    }
}

CASE(the_length_says_what_is_needed_or_written) {
    DWORD needed, length;
    char *buffer;
    free(ask(RelationAll, &needed));
    buffer = commit(needed + 64);
    memset(buffer, 0x55, needed + 64);
    length = needed - 1;
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetLogicalProcessorInformationEx(RelationAll, (Extended *)buffer, &length));
    CHECK(length == needed && buffer[needed - 1] == 0x55);
    length = needed + 64;
    CHECK(GetLogicalProcessorInformationEx(RelationAll, (Extended *)buffer, &length));
    CHECK(length == needed && buffer[needed] == 0x55);
    length = 1;
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetLogicalProcessorInformation(NULL, &length));
    FAILS(ERROR_NOACCESS, GetLogicalProcessorInformation(NULL, &length));
    FAILS(ERROR_NOACCESS, GetLogicalProcessorInformationEx(RelationAll, NULL, &needed));
    FAILS(ERROR_INVALID_PARAMETER, GetLogicalProcessorInformation((Plain *)buffer, NULL));
    FAILS(ERROR_INVALID_PARAMETER, GetLogicalProcessorInformationEx(RelationAll, (Extended *)buffer, NULL));
}

CASE(a_process_lists_its_groups) {
    USHORT count = 0, groups[64];
    GROUP_AFFINITY own;
    FAILS(ERROR_INSUFFICIENT_BUFFER, GetProcessGroupAffinity(GetCurrentProcess(), &count, NULL));
    CHECK(count >= 1 && count <= GetActiveProcessorGroupCount());
    count = 64;
    CHECK(GetProcessGroupAffinity(GetCurrentProcess(), &count, groups) && count <= GetActiveProcessorGroupCount());
    CHECK(GetThreadGroupAffinity(GetCurrentThread(), &own) && groups[0] == own.Group);
    FAILS(ERROR_INVALID_HANDLE, GetProcessGroupAffinity(NULL, &count, groups));
}
