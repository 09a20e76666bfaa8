// These are run with `--cache-stat` too.
#include "scenario.h"
#include <linux/capability.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>

static const char *absolute(const char *name) {
  static char here[2000], path[4000];
  CHECK(*here || getcwd(here, sizeof here));
  snprintf(path, sizeof path, "%s/%s", here, name);
  return path;
}

// Checks stat and lstat against the kernel's answers, byte for byte.
static void compare(const char *name) {
  const char *path = absolute(name);
  for (int call = 0; call < 4; call++) {
    struct stat ours = {0}, kernels = {0};
    int flags = call % 2 * AT_SYMLINK_NOFOLLOW;
    errno = 0;
    int result = call < 2 ? (flags ? lstat : stat)(path, &ours) : fstatat(-1, path, &ours, flags);
    int error = errno;
    errno = 0;
    CHECK(syscall(SYS_newfstatat, AT_FDCWD, path, &kernels, flags) == result && errno == error);
    CHECK(memcmp(&ours, &kernels, sizeof ours) == 0);
    printf("%s: errno %d, mode %o, links %ld\n", name, error, ours.st_mode, (long)ours.st_nlink);
  }
}

static void look_often(const char *name) {
  struct stat found;
  for (int i = 0; i < 1300; i++)
    CHECK(stat(absolute(name), &found) == 0);
  puts("looked up");
}

SCENARIO(stat_by_path) {
  int fd = create("f", "0123456789", O_RDWR);
  exercise(fd);
  CHECK(mkdir("d", 0750) == 0 && mkdir("d/e", 0700) == 0 && mkfifo("pipe", 0600) == 0);
  CHECK(geteuid() != 0 || mknod("device", S_IFCHR | 0600, makedev(300, 70000)) == 0);
  // Within csdfs, this link would lead to the file above.
  CHECK(symlink("/work/f", "rooted") == 0 && symlink("f", "near") == 0);
  CHECK(symlink(outside(""), "out") == 0 && symlink("../..", "up") == 0);
  look_often("f");
  const char *names[] = {"f",    "f/",   "f/.",   "d",       "d/",     "d//e/.", "d/../f",
                         "pipe", "none", "f/x",   "device",  "rooted", "near",   "near/",
                         "out",  "out/", "out/.", "up/work", "../..",  "up/",    ""};
  for (size_t i = 0; i < sizeof names / sizeof *names; i++)
    compare(names[i]);
  CHECK(pwrite(fd, "x", 1, 9999) == 1);
  compare("f");
  CHECK(system("chmod 604 f && ln f g && mv d c") == 0);
  compare("f");
  compare("d/e");
  char *none = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  struct stat found;
  SHOW(stat(none, &found));
  SHOW(stat(absolute("f"), (struct stat *)none));
  look_often("c/e");
}

static void change_and_compare(int change) {
  struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  struct __user_cap_data_struct nothing[2] = {0};
  look_often("open");
  if (change == 0)
    SHOW(seteuid(65533));
  if (change == 1)
    SHOW(syscall(SYS_capset, &header, nothing));
  if (change == 2)
    SHOW(chroot(outside("")));
  if (change == 3 && unshare(CLONE_NEWNS) == 0 && mount("", "/", "", MS_REC | MS_SLAVE, "") == 0)
    SHOW(mount("", "open", "tmpfs", 0, ""));
  if (change == 4)
    SHOW(unshare(CLONE_NEWUSER));
  for (int i = 0; i < 100; i++) {
    compare("closed/f");
    compare("open");
  }
}

SCENARIO(stat_after_a_change_of_view) {
  CHECK(mkdir("open", 0755) == 0 && mkdir("closed", 0700) == 0);
  exercise(create("closed/f", "x", O_RDONLY));
  SHOW(chown("closed", 65534, 65534));
  for (int change = 0; change < 5; change++)
    CHECK(finish(start(change_and_compare, change)) == 0);
}

PROGRAM(stat_often) {
  struct stat found;
  for (int i = 0; i < 2000; i++) {
    if (i == 1000)
      fputs("steady", stdout);
    CHECK(stat(arguments[0], &found) == 0);
  }
}
