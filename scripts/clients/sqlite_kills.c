/* Two processes write one database and are killed at random, in each kind of journal. No committed row may be lost. */
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { KILLS = 150, ROWS_IN_A_COMMIT = 3 };

static sqlite3 *database;
static char path[40];
/* For each writer, how many of its commits have returned. */
static volatile int *commits;

static void require(int is_true, const char *what) {
    if (is_true) return;
    fprintf(stderr, "%s: %s: %s\n", path, what, sqlite3_errmsg(database));
    exit(1);
}

static int keep_number(void *result, int count, char **values, char **names) {
    (void)count, (void)names;
    *(int *)result = values[0] ? atoi(values[0]) : 0;
    return 0;
}

/* Gives the last number that the statements have yielded. */
static int run(const char *format, int argument) {
    char *sql = sqlite3_mprintf(format, argument);
    int result = 0;
    require(sqlite3_exec(database, sql, keep_number, &result, NULL) == SQLITE_OK, sql);
    sqlite3_free(sql);
    return result;
}

static void open_database(void) {
    require(sqlite3_open(path, &database) == SQLITE_OK, "open");
    sqlite3_busy_timeout(database, 100000);
    run("PRAGMA synchronous = OFF; PRAGMA cache_size = 2; PRAGMA wal_autocheckpoint = 20", 0);
}

static pid_t start_writer(int writer) {
    pid_t child = fork();
    if (child != 0) return child;
    /* This seeds anew. On Windows SQLite expects no fork. */
    sqlite3_randomness(0, NULL);
    open_database();
    for (;;) {
        int rows = run("BEGIN IMMEDIATE; SELECT count(*) FROM rows WHERE writer = %d", writer);
        require(rows % ROWS_IN_A_COMMIT == 0 && rows / ROWS_IN_A_COMMIT >= commits[writer], "a committed row is lost");
        for (int row = 0; row < ROWS_IN_A_COMMIT; row++) run("INSERT INTO rows VALUES (%d, randomblob(1500))", writer);
        run("COMMIT", 0);
        commits[writer] = rows / ROWS_IN_A_COMMIT + 1;
    }
}

static void end_writer(pid_t writer) {
    int status;
    kill(writer, SIGKILL);
    require(waitpid(writer, &status, 0) == writer && status == SIGKILL, "a writer has ended by itself");
}

int main(void) {
    const char *const journals[] = {"WAL", "DELETE"};
    commits = mmap(NULL, 2 * sizeof *commits, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    srand(1);
    for (int journal = 0; journal < 2; journal++) {
        sprintf(path, "%s.db", journals[journal]);
        open_database();
        run(journal ? "PRAGMA journal_mode = DELETE" : "PRAGMA journal_mode = WAL", 0);
        run("CREATE TABLE rows (writer, entry); CREATE INDEX by_writer ON rows (writer)", 0);
        sqlite3_close(database), database = NULL;

        commits[0] = commits[1] = 0;
        pid_t writers[] = {start_writer(0), start_writer(1)};
        for (int kills = 0; kills < KILLS || !commits[0] || !commits[1]; kills++) {
            int victim = rand() % 2;
            usleep(rand() % 30000);
            end_writer(writers[victim]);
            writers[victim] = start_writer(victim);
        }
        end_writer(writers[0]), end_writer(writers[1]);

        open_database();
        for (int writer = 0; writer < 2; writer++) {
            require(run("SELECT count(*) FROM rows WHERE writer = %d", writer) >= commits[writer] * ROWS_IN_A_COMMIT, "a committed row is lost");
        }
        require(run("SELECT integrity_check = 'ok' FROM pragma_integrity_check", 0), "the database is damaged");
        printf("%s: %d and %d commits\n", journals[journal], commits[0], commits[1]);
        sqlite3_close(database), database = NULL;
    }
    return 0;
}
