#include <lmdb.h>

#include "turn.h"

static MDB_env *environment;

static void write_one(int step) {
    int number = step % 1000;
    MDB_val key = {sizeof number, &number}, value = {100, (char[100]){0}};
    MDB_txn *transaction;
    MDB_dbi table;
    NEED(!mdb_txn_begin(environment, NULL, 0, &transaction) && !mdb_dbi_open(transaction, NULL, 0, &table));
    NEED(!mdb_put(transaction, table, &key, &value, 0) && !mdb_txn_commit(transaction));
}

int main(void) {
    NEED(!mdb_env_create(&environment) && !mdb_env_set_mapsize(environment, 64 << 20));
    NEED(!mdb_env_open(environment, ".", MDB_NOSYNC, 0644));
    measure("LMDB, a small write transaction without sync", 10000, write_one);
    mdb_env_close(environment);
    return 0;
}
