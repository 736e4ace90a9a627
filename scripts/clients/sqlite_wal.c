/* Two processes move money in one database in WAL mode, through SQLite's Windows layer. A third is killed. */
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { TRANSFERS = 400, TOTAL = 1000 };

static sqlite3 *database;

static void require(int is_true, const char *what) {
    if (is_true) return;
    fprintf(stderr, "%s: %s\n", what, sqlite3_errmsg(database));
    exit(1);
}

static void run(const char *sql) { require(sqlite3_exec(database, sql, NULL, NULL, NULL) == SQLITE_OK, sql); }

static int number(const char *sql) {
    sqlite3_stmt *query;
    require(sqlite3_prepare_v2(database, sql, -1, &query, NULL) == SQLITE_OK && sqlite3_step(query) == SQLITE_ROW, sql);
    int result = sqlite3_column_int(query, 0);
    sqlite3_finalize(query);
    return result;
}

static void open_database(void) {
    require(sqlite3_open("caf\xC3\xA9.db", &database) == SQLITE_OK, "open");
    sqlite3_busy_timeout(database, 100000);
    run("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA mmap_size = 1000000");
    run("PRAGMA wal_autocheckpoint = 50");
}

static void transfer(void) {
    for (int done = 0; done < TRANSFERS; done++) {
        run("BEGIN IMMEDIATE; UPDATE accounts SET balance = balance - 1 WHERE id = 1;"
            "INSERT INTO log VALUES (randomblob(2000)); UPDATE accounts SET balance = balance + 1 WHERE id = 2; COMMIT");
        require(number("SELECT sum(balance) FROM accounts") == TOTAL, "a reader saw half of a transfer");
    }
}

static void die_in_a_transaction(void) {
    run("PRAGMA cache_size = 1; BEGIN IMMEDIATE; UPDATE accounts SET balance = 0; UPDATE log SET entry = zeroblob(2000)");
    raise(SIGKILL);
}

/* The caller has no connection open. */
static pid_t start(void (*work)(void)) {
    pid_t child = fork();
    if (child != 0) return child;
    /* This seeds anew. On Windows SQLite expects no fork. */
    sqlite3_randomness(0, NULL);
    open_database();
    work();
    exit(sqlite3_close(database));
}

static int status_of(pid_t child) {
    int status = -1;
    waitpid(child, &status, 0);
    return status;
}

int main(void) {
    require(!strcmp(sqlite3_vfs_find(NULL)->zName, "win32"), "SQLite has not taken its Windows path");
    open_database();
    require(number("SELECT journal_mode = 'wal' FROM pragma_journal_mode"), "no WAL mode");
    run("CREATE TABLE accounts (id, balance); CREATE TABLE log (entry); INSERT INTO accounts VALUES (1, 1000), (2, 0)");
    sqlite3_close(database);

    pid_t first = start(transfer), second = start(transfer);
    require(status_of(first) == 0 && status_of(second) == 0, "a writer failed");
    require(status_of(start(die_in_a_transaction)) == SIGKILL, "the third writer ended by itself");

    open_database();
    require(number("SELECT balance FROM accounts WHERE id = 2") == 2 * TRANSFERS, "a transfer is lost");
    require(number("SELECT count(DISTINCT entry) FROM log") == 2 * TRANSFERS, "an entry is lost");
    run("DELETE FROM log WHERE rowid % 2; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)");
    require(number("SELECT integrity_check = 'ok' FROM pragma_integrity_check"), "the database is damaged");
    return sqlite3_close(database);
}
