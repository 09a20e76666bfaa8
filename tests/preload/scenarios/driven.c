// Programs that a test drives. They work on the file that the first argument names.
#include "scenario.h"

// Creates the file that the second argument names, and waits until it is gone.
static void pause_for_test(void) {
  CHECK(close(creat(arguments[1], 0600)) == 0);
  while (access(arguments[1], F_OK) == 0)
    usleep(5000);
}

PROGRAM(outlive_the_runtime) {
  int fd = create(arguments[0], "0123456789", O_RDWR),
      log = open(arguments[0], O_WRONLY | O_APPEND);
  char byte;
  exercise(fd);
  CHECK(write(warm(log), "x", 1) == 1 && write(fd, "x", 1) == 1 && write(fd, "x", 1) == 1);
  pause_for_test();
  for (int i = 0; i < 5; i++) {
    SHOW(write(fd, "x", 1));
    SHOW(write(log, "x", 1));
    SHOW(read(fd, &byte, 1));
    SHOW(fsync(fd));
    SHOW(lseek(fd, 0, SEEK_CUR));
  }
  SHOW(close(fd));
}

// The file's name says how its contents are written.
PROGRAM(commit) {
  const char *way = strrchr(arguments[0], '/') + 1;
  int synchronous = strcmp(way, "synchronous") == 0;
  int fd = create(arguments[0], "tentative", O_RDWR | (synchronous ? O_DSYNC : 0));
  exercise(fd);
  if (strcmp(way, "stream") == 0) {
    FILE *stream = fdopen(fd, "w");
    CHECK(fputs("committed", stream) >= 0 && fflush(stream) == 0);
  } else if (strcmp(way, "mapping") == 0) {
    int other = open(arguments[0], O_RDWR);
    memcpy(mmap(NULL, 9, PROT_READ | PROT_WRITE, MAP_SHARED, other, 0), "committed", 9);
  } else {
    for (int i = 0; i < 9; i++)
      CHECK(write(fd, &"committed"[i], 1) == 1);
  }
  CHECK(synchronous || fsync(fd) == 0);
  pause_for_test();
}

static void be_a_daemon(int unused) {
  (void)unused;
  pause_for_test();
}

PROGRAM(leave_a_daemon) {
  exercise(create(arguments[0], "x", O_RDWR));
  finish(start(be_a_daemon, 0));
}

PROGRAM(commit_often) {
  static char block[4096];
  int fd = create(arguments[0], "", O_RDWR);
  for (int i = 0; i < 2000; i++) {
    if (i == 1000)
      fputs("steady", stdout);
    off_t at = i % 100 * sizeof block;
    CHECK(pwrite(fd, block, sizeof block, at) == sizeof block && fsync(fd) == 0);
    CHECK(pread(fd, block, sizeof block, at) == sizeof block);
  }
}
