#include "scenario.h"
#include <dlfcn.h>

ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __pread_chk(int, void *, size_t, off_t, size_t);
ssize_t __pread64_chk(int, void *, size_t, off_t, size_t);

static char buffer[3 << 20];

// Every alias is called a thousand times, so one that missed the fast path would be noticed.
#define OFTEN(call, result)                                                                        \
  do {                                                                                             \
    for (int i = 0; i < 1000; i++)                                                                 \
      CHECK(lseek(fd, 0, SEEK_SET) == 0 && (call) == (result));                                    \
    printf("exercised %s: %.8s, offset %ld\n", #call, buffer, lseek(fd, 0, SEEK_CUR));             \
    buffer[0]++;                                                                                   \
  } while (0)

SCENARIO(every_alias_of_a_transfer) {
  int fd = create("f", "0123456789", O_RDWR);
  struct iovec two[] = {{buffer + 4, 3}, {NULL, 0}, {buffer, 2}};
  OFTEN(read(fd, buffer, 8), 8);
  OFTEN(write(fd, buffer, 5), 5);
  OFTEN(__read_chk(fd, buffer, 5, 5), 5);
  OFTEN(pwrite(fd, buffer, 5, 1), 5);
  OFTEN(pread(fd, buffer, 5, 2), 5);
  OFTEN(pwrite64(fd, buffer, 5, 3), 5);
  OFTEN(pread64(fd, buffer, 5, 1), 5);
  OFTEN(__pread_chk(fd, buffer, 5, 2, 5), 5);
  OFTEN(__pread64_chk(fd, buffer, 5, 3, 5), 5);
  OFTEN(writev(fd, two, 3), 5);
  OFTEN(readv(fd, two, 3), 5);
  OFTEN(pwritev(fd, two, 3, 1), 5);
  OFTEN(preadv(fd, two, 3, 7), 3);
  OFTEN(pwritev64(fd, two, 3, 2), 5);
  OFTEN(preadv64(fd, two, 3, 1), 5);
  OFTEN(pwritev2(fd, two, 3, -1, 0), 5);
  OFTEN(preadv2(fd, two, 3, -1, 0), 5);
  OFTEN(pwritev64v2(fd, two, 3, 4, 0), 5);
  OFTEN(preadv64v2(fd, two, 3, 2, 0), 5);
  OFTEN(fsync(fd), 0);
  OFTEN(fdatasync(fd), 0);
  show_file("f");
}

SCENARIO(every_alias_of_stat) {
  int fd = create("f", "0123456789", O_RDWR);
  const char *first = dlvsym(RTLD_DEFAULT, "read", "GLIBC_2.2.5") ? "GLIBC_2.2.5" : "GLIBC_2.17";
  int (*fxstat)(int, int, struct stat *) = dlsym(RTLD_DEFAULT, "__fxstat");
  fxstat = fxstat ? fxstat : dlvsym(RTLD_DEFAULT, "__fxstat", first);
  struct stat ours, kernels;
#define SAME(call)                                                                                 \
  CHECK(pwrite(fd, "x", 1, ++len * 3000) == 1);                                                    \
  memset(&ours, 0xff, sizeof ours);                                                                \
  call;                                                                                            \
  CHECK(unseen(SYS_fstat, fd, (long)&kernels, 0) == 0 && kernels.st_size == len * 3000 + 1);       \
  CHECK(memcmp(&ours, &kernels, sizeof ours) == 0)
  int len = 0;
  SAME(OFTEN(fstat(fd, &ours), 0));
  SAME(OFTEN(fstat64(fd, (struct stat64 *)&ours), 0));
  SAME(OFTEN(fxstat(0, fd, &ours), 0));
  CHECK(fchmod(fd, 0604) == 0 && link("f", "g") == 0);
  SAME(OFTEN(fstatat(fd, "", &ours, AT_EMPTY_PATH), 0));
  SAME(stat("f", &ours));
  SAME(lstat("g", &ours));
  SAME(fstatat(AT_FDCWD, "f", &ours, 0));
  struct statx extended;
  CHECK(pwrite(fd, "x", 1, 99999) == 1);
  CHECK(statx(fd, "", AT_EMPTY_PATH, STATX_SIZE, &extended) == 0 && extended.stx_size == 100000);
  SHOW(fstatat(fd, "", &ours, 0));
  SHOW(fstatat(fd, "f", &ours, AT_EMPTY_PATH));
  SHOW(fxstat(77, fd, &ours));
  SHOW(fstat(fd, mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)));
}

SCENARIO(short_reads_leave_the_rest_of_the_buffer) {
  int fd = create("f", "0123456789", O_RDWR);
  exercise(fd);
  for (size_t len = 0; len < sizeof buffer; len = 7 * len + 4) {
    memset(buffer, '.', sizeof buffer);
    SHOW(read(fd, buffer, len));
    SHOW(lseek(fd, 0, SEEK_CUR));
    SHOW(pread(fd, buffer + 20, len, 8));
    printf("%lx\n", hash(buffer, sizeof buffer));
  }
  SHOW(write(fd, buffer, sizeof buffer));
  SHOW(pread(fd, buffer, sizeof buffer, 77));
  SHOW(lseek(fd, 5, SEEK_END));
  SHOW(read(fd, buffer, 1));
  SHOW(write(fd, buffer, 0));
  SHOW(lseek(fd, 0, SEEK_CUR));
  show_file("f");
}

static void overrun(int fd) {
  warm(fd);
  close(2);
  __read_chk(fd, buffer, 9, 8);
}

SCENARIO(errors_are_the_kernels) {
  int in = create("f", "0123456789", O_RDONLY), out = warm(open("f", O_WRONLY));
  volatile int negative = -1, too_many = 1025;
  static struct iovec parts[1025], huge[] = {{buffer, -1}, {buffer, 2}};
  exercise(in);
  SHOW(write(in, "x", 1));
  SHOW(pwrite(in, "x", 1, 0));
  SHOW(read(out, buffer, 1));
  SHOW(pread(in, buffer, 1, -1));
  SHOW(pread(in, buffer, 10, INT64_MAX - 5));
  SHOW(pwrite(out, "xy", 2, INT64_MAX - 1));
  SHOW(readv(in, parts, negative));
  SHOW(readv(in, parts, too_many));
  SHOW(writev(out, parts, 3));
  SHOW(writev(out, huge, 2));
  SHOW(preadv2(in, huge + 1, 1, 0, 1 << 30));
  SHOW(read(open(".", O_RDONLY), buffer, 1));
  for (int i = 0, path = open("f", O_PATH); i < 10; i++)
    SHOW(read(path, buffer, 1));
  SHOW(finish(start(overrun, in)));
  SHOW(lseek(in, 0, SEEK_CUR));
  SHOW(lseek(out, 0, SEEK_CUR));
  show_file("f");
}

SCENARIO(bad_pointers_give_efault) {
  int fd = create("f", "0123456789", O_RDWR), none = MAP_PRIVATE | MAP_ANONYMOUS;
  char *page = mmap(NULL, 8192, PROT_READ | PROT_WRITE, none, -1, 0), *hole = page + 4096;
  char *volatile null = NULL, *constant = mmap(NULL, 4096, PROT_READ, none, -1, 0);
  char *past_end = mmap(NULL, 4096, PROT_READ, MAP_SHARED, memfd_create("empty", 0), 0);
  CHECK(mprotect(hole, 4096, PROT_NONE) == 0);
  SHOW(read(fd, null, 4));
  SHOW(read(fd, hole, 4));
  SHOW(read(fd, constant, 4));
  SHOW(read(fd, hole - 2, 4));
  SHOW(write(fd, null, 4));
  SHOW(write(fd, hole, 4));
  SHOW(write(fd, past_end, 4));
  SHOW(write(fd, hole - 2, 4));
  SHOW(pwrite(fd, (char *)-4096, 4, 0));
  SHOW(readv(fd, (struct iovec *)hole, 1));
  struct iovec own[2] = {{own, sizeof own}, {page, 1}};
  SHOW(pwrite(fd, "a vector that is overwritten as it is filled", 44, 0));
  SHOW(preadv(fd, own, 2, 0));
  SHOW(page[0]);
  SHOW(writev(fd, ((struct iovec[]){{page, 1}, {hole, 1}}), 2));
  SHOW(lseek(fd, 0, SEEK_CUR));
  exercise(fd);
  show_file("f");
}

static void set_append(int fd) { CHECK(fcntl(fd, F_SETFL, O_APPEND) == 0); }

SCENARIO(appends_follow_the_flag_whoever_sets_it) {
  int fd = create("f", "start ", O_RDWR), twin = warm(dup(fd));
  int other = warm(open("f", O_RDWR | O_APPEND));
  SHOW(write(other, "one ", 4));
  SHOW(lseek(other, 0, SEEK_CUR));
  SHOW(pwrite(other, "two ", 4, 0));
  SHOW(lseek(other, 0, SEEK_CUR));
  set_append(twin);
  SHOW(pwrite(fd, "three ", 6, 0));
  CHECK(fcntl(twin, F_SETFL, 0) == 0);
  SHOW(pwrite(fd, "S", 1, 0));
  CHECK(finish(start(set_append, fd)) == 0);
  SHOW(write(fd, "four ", 5));
  SHOW(lseek(fd, 0, SEEK_CUR));
  show_file("f");
  // These two are the kernel's, whose idea of the length is by now out of date.
  int cold = open("f", O_WRONLY | O_APPEND);
  SHOW(write(other, "five ", 5));
  SHOW(write(cold, "six ", 4));
  SHOW(lseek(cold, 0, SEEK_CUR));
  SHOW(write(other, "seven ", 6));
  SHOW(write(other, buffer, 300 << 10));
  SHOW(lseek(other, 0, SEEK_CUR));
  exercise(other);
  show_file("f");
}

SCENARIO(synchronous_and_direct_files) {
  int flags[] = {O_SYNC, O_DSYNC, O_DIRECT, O_NONBLOCK | O_NOATIME};
  for (int i = 0; i < 4; i++) {
    int fd = create("f", "0123456789", O_RDWR | flags[i]);
    SHOW(write(fd, "abc", 3));
    SHOW(pwrite(fd, buffer + 1, 5000, 7));
    SHOW(read(fd, buffer + 1, 3));
    exercise(fd);
    show_file("f");
    close(fd);
  }
}

static void note_signal(int signal) { printf("signal %d\n", signal); }

SCENARIO(the_limit_on_file_size_holds) {
  int fd = create("f", "0123456789", O_RDWR);
  signal(SIGXFSZ, note_signal);
  SHOW(pwrite(fd, buffer, 100, 0));
  CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){50000, RLIM_INFINITY}) == 0);
  SHOW(pwrite(fd, buffer, 100, 49990));
  SHOW(pwrite(fd, buffer, 100, 50000));
  SHOW(write(fd, buffer, 60000));
  SHOW(write(fd, buffer, 1));
  exercise(fd);
  CHECK(prlimit(0, RLIMIT_FSIZE, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}, NULL) == 0);
  SHOW(write(fd, buffer, 1));
  show_file("f");
}

SCENARIO(paths_that_leave_the_mount) {
  CHECK(symlink(outside(""), "out") == 0 && mkdir("dir", 0700) == 0);
  char here[4096];
  CHECK(getcwd(here, sizeof here) && symlink(here, outside("in")) == 0);
  int away = create("out/f", "away", O_RDWR), dir = open("dir", O_RDONLY);
  int back = create("dir/../out/in/g", "back", O_RDWR);
  CHECK(chdir(outside("")) == 0);
  int relative = warm(openat(dir, "../h", O_RDWR | O_CREAT, 0600));
  CHECK(write(away, "A", 1) == 1 && write(back, "B", 1) == 1 && write(relative, "C", 1) == 1);
  show_file("f");
  show_file("in/g");
  show_file("in/h");
  CHECK(rename("in/g", "in/h") == 0);
  exercise(back);
  exercise(relative);
}
