/* Loaded into a job's ranks with LD_PRELOAD, to make their system calls fail. faults.py builds and uses it.

FAULTS holds rules, each ended by ";":   rank call text first count action value
A rule applies on that rank (-1: any) to that call on paths that hold the text, `count` times from the `first`.
The actions are "error" with an errno, "signal" to the rank and "group" to its process group with a signal's
number, "flip" for a read that gives wrong bytes, and "delay" with the most microseconds. A rule adds its
number to the file FAULT_LOG when it first applies. FAULT_HOSTS gives each rank a host name. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
enum { MOST_RULES = 32, WRONG_BYTES = -1 };

static struct rule {
    char call[16], text[128], action[16];
    long rank, first, count, value, seen;
} rules[MOST_RULES];
static int rule_count;
static long rank = -1;

__attribute__((constructor)) static void read_rules(void) {
    const char *own = getenv("PMI_RANK") ? getenv("PMI_RANK") : getenv("OMPI_COMM_WORLD_RANK");
    const char *text = getenv("FAULTS"), *hosts = getenv("FAULT_HOSTS");
    char host[64];
    int used;
    if (!own) return; /* a model's program */
    rank = atol(own);
    srandom(rank);
    for (long at = 0; hosts && sscanf(hosts, "%63s%n", host, &used) == 1; at++, hosts += used)
        if (at == rank) setenv("FAULT_HOST", host, 1);
    for (struct rule *r = rules; text && rule_count < MOST_RULES; r++, rule_count++, text += used)
        if (sscanf(text, "%ld %15s %127s %ld %ld %15s %ld;%n", &r->rank, r->call, r->text, &r->first, &r->count,
                   r->action, &r->value, &used) != 7)
            break;
}

static void note(int number) {
    char line[16];
    int log = syscall(SYS_openat, AT_FDCWD, getenv("FAULT_LOG"), O_WRONLY | O_APPEND | O_CREAT, 0666);
    syscall(SYS_write, log, line, sprintf(line, "%d\n", number));
    close(log);
}

/* Returns 0, an errno or WRONG_BYTES. Without a path, it is that of the descriptor. */
static int fault(const char *call, const char *path, int descriptor) {
    char link[32], found[4096] = "";
    for (struct rule *r = rules; r < rules + rule_count; r++) {
        if (strcmp(r->call, call) || (r->rank >= 0 && r->rank != rank)) continue;
        if (!path) {
            sprintf(link, "/proc/self/fd/%d", descriptor);
            if (readlink(link, found, sizeof found - 1) < 0) return 0;
            path = found;
        }
        if (!strstr(path, r->text) || ++r->seen < r->first || r->seen >= r->first + r->count) continue;
        if (r->seen == r->first) note(r - rules);
        if (!strcmp(r->action, "error")) return r->value;
        if (!strcmp(r->action, "flip")) return WRONG_BYTES;
        if (!strcmp(r->action, "delay")) usleep(random() % r->value);
        else kill(strcmp(r->action, "group") ? getpid() : 0, r->value);
    }
    return 0;
}

#define FAIL(call, path, descriptor) \
    int found = fault(call, path, descriptor); \
    if (found > 0) return errno = found, -1

/* Open MPI hangs if its collective open fails on only some ranks, so its components are spared. */
static int is_open_mpi(void *caller) {
    Dl_info info;
    return dladdr(caller, &info) && info.dli_fname && strstr(info.dli_fname, "/mca_");
}

#define OPEN(name) \
    int name(const char *path, int flags, ...) { \
        va_list rest; \
        va_start(rest, flags); \
        int mode = va_arg(rest, int); \
        va_end(rest); \
        if (!is_open_mpi(__builtin_return_address(0))) { FAIL("open", path, -1); } \
        return syscall(SYS_openat, AT_FDCWD, path, flags, mode); \
    }
OPEN(open)
OPEN(open64)

static ssize_t spoilt(int found, char *bytes, ssize_t count) {
    if (found == WRONG_BYTES && count > 0) bytes[count / 2] ^= 0x10;
    return count;
}

ssize_t read(int descriptor, void *bytes, size_t count) {
    FAIL("read", NULL, descriptor);
    return spoilt(found, bytes, syscall(SYS_read, descriptor, bytes, count));
}

ssize_t write(int descriptor, const void *bytes, size_t count) {
    FAIL("write", NULL, descriptor);
    return syscall(SYS_write, descriptor, bytes, count);
}

#define POSITIONED(name, call, number, type) \
    ssize_t name(int descriptor, type *bytes, size_t count, off_t place) { \
        FAIL(call, NULL, descriptor); \
        return spoilt(found, (char *)bytes, syscall(number, descriptor, bytes, count, place)); \
    }
POSITIONED(pread, "read", SYS_pread64, void)
POSITIONED(pread64, "read", SYS_pread64, void)
POSITIONED(pwrite, "write", SYS_pwrite64, const void)
POSITIONED(pwrite64, "write", SYS_pwrite64, const void)

int fsync(int descriptor) {
    FAIL("fsync", NULL, descriptor);
    return syscall(SYS_fsync, descriptor);
}

int flock(int descriptor, int operation) {
    FAIL("flock", NULL, descriptor);
    return syscall(SYS_flock, descriptor, operation);
}

int fallocate(int descriptor, int mode, off_t start, off_t length) {
    FAIL("fallocate", NULL, descriptor);
    return syscall(SYS_fallocate, descriptor, mode, start, length);
}

int rename(const char *old, const char *new) {
    FAIL("rename", old, -1);
    return REAL(rename)(old, new);
}

int gethostname(char *name, size_t length) {
    if (rank < 0 || !getenv("FAULT_HOST")) return REAL(gethostname)(name, length);
    snprintf(name, length, "%s", getenv("FAULT_HOST"));
    return 0;
}
