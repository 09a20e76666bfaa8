#include "scenario.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <stddef.h>
#include <sys/prctl.h>

static void write_and_vanish(int fd) {
  exercise(fd);
  CHECK(write(fd, "child ", 6) == 6);
}

static void write_and_die(int fd) {
  write_and_vanish(fd);
  raise(SIGKILL);
}

SCENARIO(fork_and_a_sudden_exit) {
  int fd = create("f", "", O_RDWR);
  CHECK(write(fd, "parent ", 7) == 7);
  SHOW(finish(start(write_and_vanish, fd)));
  CHECK(write(fd, "parent ", 7) == 7);
  SHOW(finish(start(write_and_die, fd)));
  exercise(fd);
  // No fork handler runs for this child.
  pid_t child = unseen(SYS_clone, SIGCHLD, 0, 0);
  for (int i = 0; child == 0; i++)
    if (i == 10 || write(fd, "raw ", 4) != 4)
      _exit(i);
  SHOW(finish(child));
  CHECK(write(fd, "parent", 6) == 6);
  show_file("f");
}

static volatile int stop;

static void *write_until_stopped(void *fd) {
  while (!stop)
    CHECK(pwrite(*(int *)fd, "x", 1, 0) == 1);
  return NULL;
}

SCENARIO(fork_while_a_thread_writes) {
  int busy = create("busy", "", O_RDWR), fd = create("f", "start ", O_RDWR | O_APPEND);
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, write_until_stopped, &busy) == 0);
  for (int i = 0; i < 8; i++)
    CHECK(finish(start(write_and_vanish, fd)) == 0);
  stop = 1;
  CHECK(pthread_join(thread, NULL) == 0);
  show_file("f");
}

// What `vfork_spawn_and_exec` runs. Without an argument it is a scenario like any other.
SCENARIO(inherited_descriptor) {
  int fd = arguments[0] ? atoi(arguments[0]) : create("f", "", O_RDWR);
  CHECK(write(fd, "exec ", 5) == 5);
  write_and_vanish(fd);
  show_file("f");
}

static void handle_nothing(int signal) { (void)signal; }

SCENARIO(vfork_spawn_and_exec) {
  static int fd, other;
  fd = create("f", "", O_RDWR), other = create("g", "", O_RDWR);
  char *command[] = {self, "inherited_descriptor", "9", NULL};
  CHECK(dup2(other, 9) == 9 && write(warm(9), "before ", 7) == 7);
  signal(SIGUSR1, handle_nothing);
  pid_t child = vfork();
  if (child == 0) {
    signal(SIGUSR1, _exit);
    dup2(fd, 9);
    for (int i = 0; i < 10; i++)
      CHECK(write(9, "v", 1) == 1 && write(fd, "w", 1) == 1);
    close(other);
    closefrom(10);
    CHECK(write(fd, " ", 1) == 1);
    execv(self, command);
    _exit(127);
  }
  SHOW(finish(child));
  raise(SIGUSR1);
  CHECK(write(9, "after ", 6) == 6 && write(other, "again ", 6) == 6);
  exercise(9);
  exercise(other);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, fd, 9);
  CHECK(posix_spawn(&child, self, &actions, NULL, command, environ) == 0);
  SHOW(finish(child));
  SHOW(system("echo system >&9"));
  show_file("g");
  CHECK(write(fd, "last ", 5) == 5 && dup2(fd, 9) == 9);
  execv(self, command);
  CHECK(!"exec fails");
}

enum { WORKERS = 4, RECORDS = 1000 };
static uint32_t *tickets, *seen;

static void write_records(int fd) {
  for (int i = 0; i < RECORDS; i++) {
    uint32_t record = __atomic_fetch_add(tickets, 1, __ATOMIC_RELAXED);
    CHECK(write(fd, &record, 4) == 4);
  }
  puts("exercised");
}

static void read_records(int fd) {
  uint32_t records[3];
  for (ssize_t len; (len = read(fd, records, sizeof records)) != 0;) {
    CHECK(len > 0 && len % 4 == 0);
    for (int i = 0; i < len / 4; i++)
      __atomic_fetch_add(&seen[records[i]], 1, __ATOMIC_RELAXED);
  }
}

static void run_workers(void (*body)(int), int fd) {
  pid_t workers[WORKERS];
  for (int i = 0; i < WORKERS; i++)
    workers[i] = start(body, fd);
  for (int i = 0; i < WORKERS; i++)
    CHECK(finish(workers[i]) == 0);
}

SCENARIO(processes_race_for_one_offset) {
  for (int append = 0; append < 2; append++) {
    int fd = create("f", "", O_RDWR | (append ? O_APPEND : 0));
    tickets = mmap(NULL, 1 << 20, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    seen = tickets + 1;
    run_workers(write_records, fd);
    CHECK(append || lseek(fd, 0, SEEK_CUR) == 4 * WORKERS * RECORDS);
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    run_workers(read_records, fd);
    SHOW(lseek(fd, 0, SEEK_CUR));
    for (int i = 0; i < WORKERS * RECORDS; i++)
      CHECK(seen[i] == 1);
  }
}

static int open_sockets(void) {
  int count = 0;
  struct stat found;
  for (int n = 3; n < 5000; n++)
    count += unseen(SYS_fstat, n, (long)&found, 0) == 0 && S_ISSOCK(found.st_mode);
  return count;
}

SCENARIO(a_change_of_user_ends_the_connection) {
  int before = open_sockets(), fd = create("f", "0123456789", O_RDWR);
  exercise(fd);
  CHECK(write(fd, "root", 4) == 4);
  CHECK(setuid(getuid() ? getuid() : 65534) == 0 && open_sockets() == before);
  for (int i = 0; i < 10; i++)
    SHOW(write(fd, "u", 1));
}

SCENARIO(a_seccomp_filter_sees_no_strange_call) {
  int fd = create("f", "0123456789", O_RDWR), cold = open("f", O_RDWR);
  exercise(fd);
  struct sock_filter rules[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_write, 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_exit_group, 1, 0),
      BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
  };
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){5, rules}) == 0);
  for (int i = 0; i < 10; i++)
    SHOW(write(fd, "a", 1) + write(cold, "b", 1));
}

SCENARIO(a_seccomp_filter_outlasts_exec) {
  exercise(create("f", "0123456789", O_RDWR));
  struct sock_filter rules[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_madvise, 0, 1),
      BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
  };
  fflush(stdout);
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}) == 0);
  CHECK(execlp("cat", "cat", "f", NULL) == 0);
}
