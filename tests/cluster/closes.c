// Passes a lock round among the paths of one file, by closing it and by exiting. It is a process of
// its own, since the children of the other tests would hold copies of a test's descriptors.
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <stdbool.h>
#include <sys/file.h>
#include <sys/wait.h>
#include <unistd.h>

static bool ofd;

static int opened(const char *path) {
  int fd = open(path, O_RDWR);
  assert(fd >= 0);
  return fd;
}

static bool try_lock(int fd) {
  struct flock range = {.l_type = F_WRLCK, .l_len = 9};
  return (ofd ? fcntl(fd, F_OFD_SETLK, &range) : flock(fd, LOCK_EX | LOCK_NB)) == 0;
}

static void await(pid_t child) {
  int status;
  assert(waitpid(child, &status, 0) == child && status == 0);
}

static void pass_on(const char *from, const char *to) {
  int holder = opened(from), next = opened(to), rival = opened(from);
  assert(try_lock(holder));
  close(holder);
  assert(try_lock(next));
  close(next);
  // The kernel may give this open file the name that it gave the last one.
  next = opened(to);
  assert(try_lock(next) && !try_lock(rival));
  close(next);

  pid_t child = fork();
  if (child == 0) _exit(!try_lock(opened(to)));
  await(child);
  assert(try_lock(rival));
  close(rival);
}

static void share(const char *from, const char *to) {
  int holder = opened(from), rival = opened(to), gate[2];
  assert(try_lock(holder));
  int copy = dup(holder);
  close(holder);
  assert(!try_lock(rival) && pipe(gate) == 0);

  pid_t child = fork();
  if (child == 0) _exit(close(gate[1]) + read(gate[0], gate, 1));
  close(copy);
  assert(!try_lock(rival));
  close(gate[1]);
  await(child);
  assert(try_lock(rival));
  close(rival);
}

int main(int count, char **paths) {
  assert(count == 3);
  for (int kind = 0; kind < 2; kind++) {
    ofd = kind;
    for (int round = 0; round < 100; round++) pass_on(paths[1 + round % 2], paths[1 + round / 2 % 2]);
    share(paths[1], paths[1]);
    share(paths[2], paths[1]);
  }
}
