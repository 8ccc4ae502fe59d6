/* A small durable XA resource manager for tests. It keeps numbers in the folder that its open string
 * names, and checks each call against the specification's state tables.
 *
 *   prepared/ID, committed/ID   a branch's numbers; a rename is the commit
 *   heuristic/ID                the code of a branch that it has ended by itself
 *   calls, violations           a line for each call, and for each that the tables forbid
 *   next.CALL                   "CODE [after]": the next CALL returns CODE, after its work if asked
 *   stall.CALL                  CALL waits for as long as this exists
 */
#define _DEFAULT_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { TMREGISTER = 1, TMNOMIGRATE = 2, TMENDRSCAN = 0x800000, TMSTARTRSCAN = 0x1000000 };
enum { TMSUCCESS = 0x4000000, TMONEPHASE = 0x40000000 };
enum { OK = 0, RDONLY = 3, HEURMIX = 5, HEURCOM = 7, HEURHAZ = 8, RBBASE = 100, RBEND = 107 };
enum { RMERR = -3, NOTA = -4, INVAL = -5, PROTO = -6, RMFAIL = -7, DUPID = -8 };
enum { MAX_PATH = 1024, MAX_ID = 160 };

typedef struct {
    long format, global_len, branch_len;
    char data[128];
} Xid;

typedef enum { NO_BRANCH, ACTIVE, IDLE, ROLLBACK_ONLY } State;

/* The switch has TMNOMIGRATE, so a branch stays with one thread until it is prepared. */
static __thread struct {
    bool is_open;
    int rmid;
    char folder[256];
    State state;
    char id[MAX_ID];
    char numbers[4096];
    DIR *scan;
    bool scans_heuristics;
} self;

typedef struct {
    char text[MAX_PATH];
} Path;

/* What a test has asked of one call. */
typedef struct {
    bool replaces_work, follows_work;
    int code;
} Script;

#ifdef DYNAMIC
int ax_reg(int rmid, Xid *xid, long flags);
#endif

static Path path(const char *first, const char *second) {
    Path joined;
    snprintf(joined.text, MAX_PATH, "%s/%s%s", self.folder, first, second);
    return joined;
}

static bool has(const char *place, const char *id) { return access(path(place, id).text, F_OK) == 0; }

static void append(const char *file, const char *line) {
    FILE *out = fopen(path(file, "").text, "a");
    if (out) {
        fprintf(out, "%s\n", line);
        fclose(out);
    }
}

static int violation(const char *what) {
    append("violations", what);
    return PROTO;
}

static void sync_path(Path target) {
    int file = open(target.text, O_RDONLY);
    if (file < 0 || fsync(file) != 0) abort();
    close(file);
}

static bool move(const char *from, const char *to, const char *id) {
    if (rename(path(from, id).text, path(to, id).text) != 0) return false;
    sync_path(path(to, ""));
    return true;
}

static void keep(const char *place, const char *id, const char *text) {
    FILE *out = fopen(path("draft/", id).text, "w");
    if (!out || fputs(text, out) < 0 || fclose(out) != 0) abort();
    sync_path(path("draft/", id));
    move("draft/", place, id);
}

static bool read_line(Path file, char line[32]) {
    FILE *in = fopen(file.text, "r");
    bool is_read = in && fgets(line, 32, in);
    if (in) fclose(in);
    return is_read;
}

static bool name_of(const Xid *xid, char id[MAX_ID]) {
    if (xid->global_len < 1 || xid->global_len > 64 || xid->branch_len < 1 || xid->branch_len > 64) return false;
    snprintf(id, MAX_ID, "%ld,%.*s,%.*s", xid->format, (int)xid->global_len, xid->data, (int)xid->branch_len,
             xid->data + xid->global_len);
    return true;
}

static Script script_for(const char *call) {
    char line[32];
    append("calls", call);
    while (has("stall.", call)) usleep(2000);
    if (!read_line(path("next.", call), line) || unlink(path("next.", call).text) != 0) return (Script){0};
    bool after = strstr(line, "after") != NULL;
    return (Script){.replaces_work = !after, .follows_work = after, .code = atoi(line)};
}

static bool is_rollback(int code) { return code >= RBBASE && code <= RBEND; }

static bool is_own(const char *id) { return self.state != NO_BRANCH && strcmp(self.id, id) == 0; }

static void end_scan(void) {
    if (self.scan) closedir(self.scan);
    self.scan = NULL;
}

/* After XAER_RMFAIL the thread must open again, and unprepared work is gone. */
static int answer(int code) {
    if (code == RMFAIL) {
        self.is_open = false;
        self.state = NO_BRANCH;
        end_scan();
    }
    return code;
}

static void begin(const char *id) {
    snprintf(self.id, MAX_ID, "%s", id);
    self.numbers[0] = 0;
    self.state = ACTIVE;
}

static int heuristic_of(const char *id) {
    char line[32];
    return read_line(path("heuristic/", id), line) ? atoi(line) : NOTA;
}

static int start_branch(const char *id, long flags) {
#ifdef DYNAMIC
    if (id) return violation("xa_start for a dynamic switch");
#endif
    if (flags != 0) return violation("xa_start with flags");
    if (self.state != NO_BRANCH) return violation("xa_start beside an unfinished branch");
    if (has("prepared/", id)) return DUPID;
    begin(id);
    return OK;
}

static int end_branch(const char *id, long flags) {
    if (flags != TMSUCCESS) return violation("xa_end with other flags than TMSUCCESS");
    if (!is_own(id) || self.state != ACTIVE) return violation("xa_end with no association");
    self.state = IDLE;
    return OK;
}

static int prepare_branch(const char *id, long flags) {
    if (flags != 0 || !is_own(id) || self.state != IDLE) return violation("xa_prepare of a branch that is not idle");
    self.state = NO_BRANCH;
    if (!self.numbers[0]) return RDONLY;
    keep("prepared/", id, self.numbers);
    return OK;
}

static int commit_branch(const char *id, long flags) {
    if (flags == TMONEPHASE) {
        if (!is_own(id) || self.state != IDLE) return violation("one-phase xa_commit of a branch that is not idle");
        self.state = NO_BRANCH;
        keep("committed/", id, self.numbers);
        return OK;
    }
    if (flags != 0 || is_own(id)) return violation("xa_commit of a branch that is not prepared");
    return move("prepared/", "committed/", id) ? OK : heuristic_of(id);
}

static int roll_back_branch(const char *id, long flags) {
    if (flags != 0 || (is_own(id) && self.state == ACTIVE)) return violation("xa_rollback of an active branch");
    if (is_own(id)) {
        self.state = NO_BRANCH;
        return OK;
    }
    return move("prepared/", "draft/", id) ? OK : heuristic_of(id);
}

static int forget_branch(const char *id, long flags) {
    if (flags != 0 || is_own(id) || has("prepared/", id)) return violation("xa_forget of a live branch");
    return unlink(path("heuristic/", id).text) == 0 ? OK : NOTA;
}

/* Does to the branch what a scripted code says has happened. */
static void act_out(const char *call, const char *id, int code) {
    bool is_heuristic = code >= HEURMIX && code <= HEURHAZ;
    if (strcmp(call, "start") == 0) {
        if (is_rollback(code)) begin(id), self.state = ROLLBACK_ONLY;
    } else if (strcmp(call, "end") == 0) {
        self.state = code == NOTA ? NO_BRANCH : ROLLBACK_ONLY;
    } else if (is_heuristic || is_rollback(code) || code == RDONLY) {
        if (is_own(id)) keep("prepared/", id, self.numbers), self.state = NO_BRANCH;
        char text[32];
        snprintf(text, sizeof text, "%d", code);
        if (is_heuristic) keep("heuristic/", id, text);
        move("prepared/", code == HEURCOM ? "committed/" : "draft/", id);
    } else if (code == NOTA && is_own(id)) {
        self.state = NO_BRANCH;
    }
}

static int enter(const char *call, int (*work)(const char *, long), Xid *xid, int rmid, long flags) {
    char id[MAX_ID];
    if (!self.is_open || rmid != self.rmid) return violation("a call before xa_open");
    if (!name_of(xid, id)) return violation("an id outside XA's limits");
    Script script = script_for(call);
    if (script.replaces_work) {
        act_out(call, id, script.code);
        return answer(script.code);
    }
    int code = work(id, flags);
    return answer(script.follows_work ? script.code : code);
}

static int xa_start(Xid *xid, int rmid, long flags) { return enter("start", start_branch, xid, rmid, flags); }
static int xa_end(Xid *xid, int rmid, long flags) { return enter("end", end_branch, xid, rmid, flags); }
static int xa_prepare(Xid *xid, int rmid, long flags) { return enter("prepare", prepare_branch, xid, rmid, flags); }
static int xa_commit(Xid *xid, int rmid, long flags) { return enter("commit", commit_branch, xid, rmid, flags); }
static int xa_rollback(Xid *xid, int rmid, long flags) { return enter("rollback", roll_back_branch, xid, rmid, flags); }
static int xa_forget(Xid *xid, int rmid, long flags) { return enter("forget", forget_branch, xid, rmid, flags); }

static int xa_open(char *folder, int rmid, long flags) {
    if (flags != 0 || strlen(folder) >= sizeof self.folder || access(folder, F_OK) != 0) return INVAL;
    strcpy(self.folder, folder);
    Script script = script_for("open");
    if (script.replaces_work) return script.code;
    const char *places[] = {"draft", "prepared", "committed", "heuristic"};
    for (size_t each = 0; each < sizeof places / sizeof *places; each++) mkdir(path(places[each], "").text, 0700);
    self.is_open = true;
    self.rmid = rmid;
    return OK;
}

static int xa_close(char *text, int rmid, long flags) {
    if (!text || rmid != self.rmid || flags != 0) return violation("xa_close of another store");
    if (self.state == ACTIVE) return violation("xa_close with an association");
    append("calls", "close");
    answer(RMFAIL);
    return OK;
}

static bool next_listed(Xid *xid) {
    for (;;) {
        struct dirent *entry = self.scan ? readdir(self.scan) : NULL;
        if (!entry && self.scans_heuristics) return false;
        if (!entry) {
            end_scan();
            self.scans_heuristics = true;
            self.scan = opendir(path("heuristic", "").text);
            continue;
        }
        char global[65], branch[65];
        if (sscanf(entry->d_name, "%ld,%64[^,],%64s", &xid->format, global, branch) != 3) continue;
        xid->global_len = (long)strlen(global);
        xid->branch_len = (long)strlen(branch);
        /* XA says nothing of the bytes after the id. */
        memset(xid->data, '?', sizeof xid->data);
        memcpy(xid->data, global, strlen(global));
        memcpy(xid->data + xid->global_len, branch, strlen(branch));
        return true;
    }
}

static int xa_recover(Xid *page, long room, int rmid, long flags) {
    if (!self.is_open || rmid != self.rmid) return violation("xa_recover before xa_open");
    Script script = script_for("recover");
    if (script.replaces_work) return answer(script.code);
    if (flags & TMSTARTRSCAN) {
        end_scan();
        self.scans_heuristics = false;
        self.scan = opendir(path("prepared", "").text);
    } else if (!self.scan) {
        return violation("xa_recover with no scan open");
    }
    int count = 0;
    while (count < room && next_listed(&page[count])) count++;
    if (flags & TMENDRSCAN) end_scan();
    return count;
}

/* The store's own interface. It gives 0 if the number is now part of this thread's branch. */
int shelf_put(unsigned number) {
#ifdef DYNAMIC
    if (self.state == NO_BRANCH) {
        Xid xid;
        char id[MAX_ID];
        if (ax_reg(self.rmid, &xid, 0) != 0 || xid.format == -1 || !name_of(&xid, id)) return -1;
        begin(id);
    }
#endif
    if (self.state != ACTIVE) return -1;
    size_t used = strlen(self.numbers);
    snprintf(self.numbers + used, sizeof self.numbers - used, "%u\n", number);
    return 0;
}

typedef int BranchCall(Xid *, int, long);

typedef struct {
    char name[32];
    long flags, version;
    int (*open)(char *, int, long), (*close)(char *, int, long);
    BranchCall *start, *end, *rollback, *prepare, *commit;
    int (*recover)(Xid *, long, int, long);
    BranchCall *forget;
    int (*complete)(int *, int *, int, long);
} Switch;

#ifdef DYNAMIC
#define FLAGS (TMNOMIGRATE | TMREGISTER)
#else
#define FLAGS TMNOMIGRATE
#endif
#define ENTRIES xa_open, xa_close, xa_start, xa_end, xa_rollback, xa_prepare, xa_commit

const Switch shelf_switch = {"shelf", FLAGS, 0, ENTRIES, xa_recover, xa_forget, NULL};
const Switch forgetful_switch = {"forgetful", FLAGS, 0, ENTRIES, NULL, xa_forget, NULL};
const Switch strange_switch = {"strange", FLAGS | 0x100, 0, ENTRIES, xa_recover, xa_forget, NULL};
