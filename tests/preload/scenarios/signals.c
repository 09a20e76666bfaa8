#include "scenario.h"
#include <dlfcn.h>
#include <limits.h>
#include <setjmp.h>
#include <sys/time.h>

static int fd;
static char block[32 << 10];
static volatile sig_atomic_t handled;

static void tick_every(int micros) {
  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, micros}, {0, micros}}, NULL) == 0);
}

static void write_in_handler(int signal, siginfo_t *info, void *context) {
  CHECK(signal == SIGALRM && info->si_code == SI_KERNEL && context);
  CHECK(write(fd, "handler.", 8) == 8 && fsync(fd) == 0);
  // Each tick is asked for anew, so that a slow write leaves time for the main loop.
  if (++handled < 300)
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 50}}, NULL);
}

SCENARIO(handlers_write_to_the_file_being_written) {
  // The handler is there before the library connects.
  struct sigaction action = {.sa_sigaction = write_in_handler, .sa_flags = SA_SIGINFO | SA_RESTART};
  CHECK(sigaction(SIGALRM, &action, NULL) == 0);
  fd = open("f", O_RDWR | O_CREAT, 0600);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 50}}, NULL);
  long writes = 0, counts[2] = {0};
  for (errno = EDOM; handled < 300; writes++)
    CHECK(write(fd, "program.", 8) == 8 && errno == EDOM);
  FILE *stream = fopen("f", "r");
  for (char record[9] = {0}; fread(record, 8, 1, stream) == 1; counts[*record == 'h']++)
    CHECK(strcmp(record, "handler.") == 0 || strcmp(record, "program.") == 0);
  CHECK(counts[0] == writes && counts[1] == 300);
  exercise(fd);
}

static sigjmp_buf escape;

static void jump(int signal) { siglongjmp(escape, signal); }

static void *write_and_exercise(void *unused) {
  CHECK(pwrite(fd, "thread", 6, 0) == 6);
  exercise(fd);
  return unused;
}

static void in_thread(void *(*body)(void *), size_t stack) {
  pthread_attr_t attributes;
  pthread_t thread;
  CHECK(pthread_attr_init(&attributes) == 0 && pthread_attr_setstacksize(&attributes, stack) == 0);
  CHECK(pthread_create(&thread, &attributes, body, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

SCENARIO(jumping_out_of_a_handler_leaves_nothing_locked) {
  static volatile int jumps;
  fd = create("f", "x", O_RDWR);
  // The handler comes after the library has connected, and lasts for one signal at a time.
  if (sigsetjmp(escape, 1))
    jumps++;
  if (jumps < 200) {
    sysv_signal(SIGALRM, jump);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 100}}, NULL);
    for (;;) {
      off_t at = lseek(fd, 0, SEEK_CUR);
      CHECK(at % sizeof block == 0 && (at < 1 << 20 || lseek(fd, 0, SEEK_SET) == 0));
      CHECK(write(fd, block, sizeof block) == sizeof block);
    }
  }
  sigset_t blocked;
  CHECK(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGALRM));
  in_thread(write_and_exercise, 1 << 20);
  exercise(fd);
}

static void count_signal(int signal) { handled += signal > 0; }

static void show_action(int signal) {
  struct sigaction now;
  CHECK(sigaction(signal, NULL, &now) == 0);
  printf("%d: default %d, ignored %d, ours %d, flags %x, masks %d\n", signal,
         now.sa_handler == SIG_DFL, now.sa_handler == SIG_IGN, now.sa_handler == count_signal,
         now.sa_flags & (SA_SIGINFO | SA_RESTART | SA_NODEFER), sigismember(&now.sa_mask, SIGHUP));
}

static void crash(int by_signal) {
  warm(fd);
  if (by_signal)
    raise(SIGBUS);
  else
    *(volatile int *)mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) = 1;
}

SCENARIO(signal_actions_look_and_act_the_same) {
  struct sigaction action = {.sa_handler = count_signal, .sa_flags = SA_NODEFER};
  sigaddset(&action.sa_mask, SIGHUP);
  CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && signal(SIGPIPE, SIG_IGN) != SIG_ERR);
  exercise(fd = create("f", "x", O_RDWR));
  CHECK(signal(SIGUSR2, count_signal) == SIG_DFL && signal(SIGUSR2, count_signal) == count_signal);
  int signals[] = {SIGUSR1, SIGUSR2, SIGPIPE, SIGSEGV, SIGBUS, SIGTERM};
  for (int i = 0; i < 6; i++)
    show_action(signals[i]);
  CHECK(raise(SIGUSR1) == 0 && raise(SIGUSR2) == 0 && handled == 2);
  SHOW(sigaction(SIGKILL, &action, NULL));
  SHOW(signal(1000, count_signal));
  SHOW(finish(start(crash, 0)));
  SHOW(finish(start(crash, 1)));
  signal(SIGSEGV, _exit);
  SHOW(finish(start(crash, 0)));
  SHOW(read(fd, mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1));

  // A signal still interrupts a call that blocks.
  int ends[2];
  CHECK(pipe(ends) == 0 && sigaction(SIGALRM, &action, NULL) == 0);
  tick_every(2000);
  SHOW(read(ends[0], block, 1));
  tick_every(0);
}

static void clean_up(void *unused) { handled += !unused; }

static void *write_for_ever(void *unused) {
  pthread_cleanup_push(clean_up, NULL);
  for (;;)
    CHECK(pwrite(fd, block, sizeof block, 0) == sizeof block);
  pthread_cleanup_pop(0);
  return unused;
}

SCENARIO(a_writer_can_be_cancelled) {
  fd = create("f", "x", O_RDWR);
  for (int i = 1; i <= 20; i++) {
    pthread_t thread;
    void *result;
    CHECK(pthread_create(&thread, NULL, write_for_ever, NULL) == 0 && usleep(50 * i) == 0);
    CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
    CHECK(result == PTHREAD_CANCELED && handled == i);
  }
  write_and_exercise(NULL);
}

static void use_file(void) {
  struct stat found;
  struct iovec parts[] = {{block, 5000}, {block, 5000}};
  for (int i = 0; i < 400; i++) {
    CHECK(writev(fd, parts, 2) == 10000 && preadv(fd, parts, 2, 0) == 10000);
    CHECK(fsync(fd) == 0 && fstat(fd, &found) == 0);
  }
  CHECK(close(fd) == 0);
}

static void *use_file_in_thread(void *unused) {
  use_file();
  return unused;
}

static void use_file_in_handler(int signal) {
  handled = signal;
  use_file();
}

static void on_small_stack(int alternate) {
  fd = open("f", O_RDWR | O_CREAT | O_TRUNC, 0600);
  if (alternate) {
    // The kernel's frame, 6 KiB for the library, and an unmapped page below them.
    size_t len = sysconf(_SC_MINSIGSTKSZ) + (6 << 10);
    char *guard = mmap(NULL, 4096 + len, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(guard + 4096, len, PROT_READ | PROT_WRITE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = guard + 4096, .ss_size = len}, NULL) == 0);
    struct sigaction action = {.sa_handler = use_file_in_handler, .sa_flags = SA_ONSTACK};
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && raise(SIGUSR1) == 0 && handled == SIGUSR1);
  } else {
    in_thread(use_file_in_thread, PTHREAD_STACK_MIN);
  }
  puts("exercised");
}

SCENARIO(small_stacks_are_enough) {
  CHECK(finish(start(on_small_stack, 0)) == 0);
  CHECK(finish(start(on_small_stack, 1)) == 0);
}

// The program has its own allocator, which the library must never enter.
static volatile int allocating_is_forbidden;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);

static void *allowed(void *block) {
  if (allocating_is_forbidden)
    _exit(99);
  return block;
}

void *malloc(size_t len) { return allowed(__libc_malloc(len)); }
void *calloc(size_t count, size_t len) { return allowed(__libc_calloc(count, len)); }
void *realloc(void *old, size_t len) { return allowed(__libc_realloc(old, len)); }
int posix_memalign(void **block, size_t alignment, size_t len) {
  return (*block = allowed(__libc_memalign(alignment, len))) ? 0 : ENOMEM;
}

SCENARIO(the_programs_allocator_is_never_called) {
  allocating_is_forbidden = 1;
  fd = open("f", O_RDWR | O_CREAT, 0600);
  use_file();
  closefrom(3);
  fd = open("f", O_RDWR);
  use_file();
  allocating_is_forbidden = 0;
  puts("exercised");
}

static void write_a_byte(int signal) { CHECK(pwrite(fd, &signal, 1, 0) == 1); }

// The loader may grow a thread's table of thread-local storage at its next use, with malloc.
SCENARIO(nor_is_it_called_after_many_libraries_were_loaded) {
  CHECK(system("cd $OUTSIDE && echo '__thread int own;' | cc -shared -fPIC -xc - -o 0.so &&"
               "for n in $(seq 63); do cp 0.so $n.so; done") == 0);
  fd = create("f", "text", O_RDWR);
  signal(SIGUSR1, write_a_byte);
  for (int n = 0; n < 64; n++) {
    char name[16];
    snprintf(name, sizeof name, "%d.so", n);
    CHECK(dlopen(outside(name), RTLD_NOW));
    allocating_is_forbidden = 1;
    raise(SIGUSR1);
    allocating_is_forbidden = 0;
  }
  exercise(fd);
}
