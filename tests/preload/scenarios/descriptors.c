#include "scenario.h"
#include <sys/socket.h>
#include <sys/statvfs.h>

// The library's own descriptors lie just below the limit.
enum { LIMIT = 256 };

static int create_under_limit(void) {
  closefrom(3);
  CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){LIMIT, LIMIT}) == 0);
  return create("f", "0123456789", O_RDWR);
}

SCENARIO(duplicates_share_an_offset) {
  int fd = create("f", "", O_RDWR);
  int copies[] = {fd, dup(fd), dup2(fd, 40), dup3(fd, 41, O_CLOEXEC), fcntl(fd, F_DUPFD, 50)};
  for (int i = 0; i < 50; i++)
    CHECK(write(copies[i % 5], &"abcde"[i % 5], 1) == 1 && lseek(fd, 0, SEEK_CUR) == i + 1);
  CHECK(close(fd) == 0);
  exercise(copies[1]);
  SHOW(write(fd, "x", 1));
  CHECK(dup2(create("g", "", O_RDWR), 40) == 40 && write(40, "to g", 4) == 4);
  show_file("f");
  show_file("g");
}

SCENARIO(streams_and_descriptors_mix) {
  int fd = create("f", "", O_RDWR);
  FILE *stream = fdopen(fd, "r+");
  for (int i = 0; i < 10; i++) {
    CHECK(fprintf(stream, "s%d ", i) == 3 && fflush(stream) == 0);
    CHECK(write(fileno(stream), "w ", 2) == 2);
  }
  exercise(fd);
  CHECK(fdopen(dup(fd), "a") && pwrite(fd, "appended", 8, 0) == 8);
  CHECK(freopen("g", "w+", stream) && fileno(stream) == fd && write(fd, "to g", 4) == 4);
  exercise(fd);
  CHECK(fclose(stream) == 0 && open(outside("h"), O_RDWR | O_CREAT, 0600) == fd);
  CHECK(write(fd, "to h", 4) == 4);
  show_file("f");
  show_file("g");
  show_file(outside("h"));
}

SCENARIO(no_number_seems_taken) {
  int fd = create_under_limit(), last;
  struct stat found;
  char byte;
  exercise(fd);
  for (int i = 0; i < 20; i++)
    SHOW(last = dup(0));
  for (int call = 0; call < 5; call++) {
    warm(fd);
    for (int n = last + 1; n < LIMIT; n++) {
      long result = call == 0   ? fcntl(n, F_GETFD)
                    : call == 1 ? fstat(n, &found)
                    : call == 2 ? dup(n)
                    : call == 3 ? read(n, &byte, 1)
                                : close(n);
      CHECK(result == -1 && errno == EBADF);
    }
  }
  exercise(fd);
}

SCENARIO(closing_everything_loses_nothing) {
  int fd = create_under_limit();
  for (int way = 0; way < 5; way++) {
    exercise(fd);
    CHECK(write(fd, "abc", 3) == 3);
    if (way == 0)
      closefrom(fd + 1);
    if (way == 1)
      SHOW(close_range(fd + 1, ~0u, 0));
    if (way == 2)
      SHOW(syscall(SYS_close_range, fd + 1, ~0u, 0));
    if (way == 3)
      SHOW(close_range(fd, ~0u, CLOSE_RANGE_CLOEXEC));
    if (way == 4)
      SHOW(unseen(SYS_close_range, fd + 1, ~0u, 0));
    CHECK(write(fd, "def", 3) == 3 && fsync(fd) == 0);
  }
  exercise(fd);
  show_file("f");
}

SCENARIO(reused_numbers_are_left_alone) {
  int fd = create_under_limit(), log = create("log", "", O_RDWR | O_APPEND), pair[2];
  char byte;
  CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair) == 0);
  for (int way = 0; way < 3; way++) {
    exercise(fd);
    warm(log);
    // The last way takes only the descriptor that wakes the runtime.
    for (int n = way < 2 ? 200 : LIMIT - 15; n < LIMIT - 8; n++)
      CHECK((way == 0 ? dup2(pair[0], n) : unseen(SYS_dup3, pair[0], n, 0)) == n);
    for (int i = 0; i < 10; i++) {
      usleep(3000);
      CHECK(write(way == 1 ? log : fd, "abc", 3) == 3 && fsync(fd) == 0);
    }
    CHECK(read(pair[1], &byte, 1) == -1 && errno == EAGAIN);
    for (int n = way < 2 ? 200 : LIMIT - 15; n < LIMIT - 8; n++)
      CHECK(write(n, "x", 1) == 1 && read(pair[1], &byte, 1) == 1);
    closefrom(200);
  }
  exercise(fd);
  show_file("f");
  show_file("log");
}

SCENARIO(an_unseen_close_is_noticed) {
  int fd = create("f", "first", O_RDWR);
  exercise(fd);
  CHECK(unseen(SYS_close, fd, 0, 0) == 0);
  SHOW(pwrite(fd, "x", 1, 0));
  CHECK(warm(open("f", O_RDWR)) == fd && unseen(SYS_close, fd, 0, 0) == 0);
  CHECK(open("g", O_RDWR | O_CREAT, 0600) == fd && pwrite(fd, "second", 6, 0) == 6);
  exercise(fd);
  CHECK(unseen(SYS_dup3, open(outside("h"), O_RDWR | O_CREAT, 0600), fd, 0) == fd);
  CHECK(pwrite(fd, "third", 5, 0) == 5);
  show_file("f");
  show_file("g");
  show_file(outside("h"));
}

static void *reopen_often(void *name) {
  for (int i = 0; i < 60; i++) {
    FILE *stream = fopen(name, "r");
    CHECK(stream);
    char byte;
    for (int j = 0; j < 8; j++)
      CHECK(pread(fileno(stream), &byte, 1, 0) == 1 && byte == *(char *)name);
    CHECK(fclose(stream) == 0);
  }
  return NULL;
}

SCENARIO(threads_trade_numbers) {
  char *names[] = {"a", "b", "c", "d"};
  pthread_t threads[4];
  for (int i = 0; i < 4; i++)
    exercise(create(names[i], names[i], O_RDONLY));
  for (int i = 0; i < 4; i++)
    CHECK(pthread_create(&threads[i], NULL, reopen_often, names[i]) == 0);
  for (int i = 0; i < 4; i++)
    CHECK(pthread_join(threads[i], NULL) == 0);
}

static long long free_bytes(void) {
  struct statvfs space;
  CHECK(statvfs(".", &space) == 0);
  return (long long)space.f_bfree * space.f_frsize;
}

SCENARIO(closing_an_unlinked_file_frees_its_space) {
  static char megabyte[1 << 20];
  int fd = create("f", "", O_RDWR);
  CHECK(unlink("f") == 0);
  for (int i = 0; i < 16; i++)
    CHECK(write(fd, megabyte, sizeof megabyte) == sizeof megabyte);
  CHECK(fsync(fd) == 0);
  exercise(fd);
  long long before = free_bytes();
  CHECK(close(fd) == 0);
  for (int waits = 0; free_bytes() < before + (8 << 20); waits++)
    CHECK(waits < 6000 && usleep(10000) == 0);
}

static void *log_lines(void *fd) {
  for (int i = 0; i < 3000; i++)
    CHECK(write(*(int *)fd, "line\n", 5) == 5);
  return NULL;
}

SCENARIO(a_log_is_rotated_under_its_writer) {
  int fd = create("0", "", O_RDWR), files = 1, lines = 0;
  char name[16], line[8];
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, log_lines, &fd) == 0);
  while (pthread_tryjoin_np(thread, NULL) != 0) {
    sprintf(name, "%d", files++);
    int next = open(name, O_RDWR | O_CREAT, 0600);
    CHECK(dup2(next, fd) == fd && close(next) == 0 && usleep(500) == 0);
  }
  while (files-- > 0) {
    sprintf(name, "%d", files);
    FILE *stream = fopen(name, "r");
    for (; fgets(line, sizeof line, stream); lines++)
      CHECK(strcmp(line, "line\n") == 0);
    fclose(stream);
  }
  CHECK(lines == 3000 && write(fd, "x", 1) == 1);
  exercise(fd);
}
