/* Preloaded into a server, to stand for a disk whose syncs fail or hang.
 *
 * Each of two files in the server's directory can hold part of a path. A sync of a file whose path
 * has the text in `syncs-fail` fails. One whose path has that in `syncs-hang` waits until it is gone.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_named_in(const char *control, int fd) {
    char part[256] = "", link[64], path[4096] = "";
    int file = open(control, O_RDONLY | O_CLOEXEC);
    if (file < 0) return 0;
    ssize_t length = read(file, part, sizeof part - 1);
    close(file);
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return length > 0 && readlink(link, path, sizeof path - 1) > 0 && strstr(path, part);
}

static int sync_by(long call, int fd) {
    while (is_named_in("syncs-hang", fd)) usleep(10000);
    if (!is_named_in("syncs-fail", fd)) return syscall(call, fd);
    errno = EIO;
    return -1;
}

int fsync(int fd) { return sync_by(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_by(SYS_fdatasync, fd); }
