#include <sqlite3.h>

#include "turn.h"

static sqlite3_stmt *statement;

static void run_with(int step) {
    NEED(!sqlite3_bind_int(statement, 1, step % 1000) && sqlite3_step(statement) >= SQLITE_ROW && !sqlite3_reset(statement));
}

int main(void) {
    sqlite3 *database;
    NEED(!sqlite3_open("bench.db", &database));
    NEED(!sqlite3_exec(database, "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE rows (id INTEGER PRIMARY KEY, entry)", NULL, NULL, NULL));
    NEED(!sqlite3_prepare_v2(database, "REPLACE INTO rows VALUES (?, randomblob(100))", -1, &statement, NULL));
    measure("SQLite in WAL mode, a write", 10000, run_with);
    NEED(!sqlite3_finalize(statement) && !sqlite3_prepare_v2(database, "SELECT entry FROM rows WHERE id = ?", -1, &statement, NULL));
    measure("SQLite in WAL mode, a read", 40000, run_with);
    return sqlite3_finalize(statement) || sqlite3_close(database);
}
