/* Preloaded into a server. While the file $DISK_HELD exists, no sync returns. While $DISK_BROKEN does, each fails. */
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    while (access(getenv("DISK_HELD"), F_OK) == 0)
        usleep(5000);
    if (access(getenv("DISK_BROKEN"), F_OK) == 0)
        return errno = EIO, -1;
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) { return fsync(file); }
