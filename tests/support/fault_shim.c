// An LD_PRELOAD library that injects kernel behaviour which a pseudo-terminal lacks.
// Each fault is active while its file exists in the process's working directory:
//
//   shim-block-open    A symbolic link. open() of its target blocks, and creates shim-open-blocked.
//   shim-unsent-bytes  TIOCOUTQ reports 8 bytes. close() of that descriptor creates shim-port-closed.
//   shim-suspended     CLOCK_BOOTTIME is 60 s ahead.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static _Atomic int stuck_descriptor = -1;

static int is_active(const char *fault_file) { return access(fault_file, F_OK) == 0; }

static void create_marker(const char *path) { mknod(path, S_IFREG | 0644, 0); }

static int is_blocked_path(const char *path) {
    char target[PATH_MAX] = {0};
    return readlink("shim-block-open", target, sizeof target - 1) > 0 && strcmp(path, target) == 0;
}

int open(const char *path, int flags, ...) {
    va_list arguments;
    va_start(arguments, flags);
    mode_t mode = flags & O_CREAT ? va_arg(arguments, mode_t) : 0;
    va_end(arguments);
    while (is_blocked_path(path)) {
        create_marker("shim-open-blocked");
        usleep(20000);
    }
    return openat(AT_FDCWD, path, flags, mode);
}

int open64(const char *path, int flags, ...) __attribute__((alias("open")));

int ioctl(int descriptor, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (request == TIOCOUTQ && is_active("shim-unsent-bytes")) {
        stuck_descriptor = descriptor;
        *(int *)argument = 8;
        return 0;
    }
    return syscall(SYS_ioctl, descriptor, request, argument);
}

int close(int descriptor) {
    if (descriptor == stuck_descriptor) {
        stuck_descriptor = -1;
        create_marker("shim-port-closed");
    }
    return syscall(SYS_close, descriptor);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*_Atomic read_clock)(clockid_t, struct timespec *);
    if (!read_clock) read_clock = dlsym(RTLD_NEXT, "clock_gettime");
    int result = read_clock(clock, time);
    if (result == 0 && clock == CLOCK_BOOTTIME && is_active("shim-suspended")) time->tv_sec += 60;
    return result;
}
