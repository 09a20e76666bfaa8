#include "scenario.h"

char *self, **arguments;

static struct {
  const char *name;
  void (*body)(void);
} scenarios[100];
static size_t count;

void enlist(const char *name, void (*body)(void)) {
  CHECK(count < sizeof scenarios / sizeof *scenarios);
  scenarios[count].name = name;
  scenarios[count++].body = body;
}

void fail(const char *file, int line, const char *condition) {
  fprintf(stderr, "%s:%d: %s does not hold (errno %d)\n", file, line, condition, errno);
  _exit(1);
}

void show(const char *call, long result) { printf("%s = %ld, errno %d\n", call, result, errno); }

void exercise(int fd) {
  char byte;
  for (int i = 0; i < 1000; i++)
    CHECK(pread(fd, &byte, 1, 0) == 1);
  puts("exercised");
}

int warm(int fd) {
  CHECK(fd >= 0);
  for (int i = 0; i < 10; i++)
    CHECK(fdatasync(fd) == 0);
  return fd;
}

int create(const char *path, const char *text, int flags) {
  FILE *stream = fopen(path, "w");
  CHECK(stream && fputs(text, stream) >= 0 && fclose(stream) == 0);
  return warm(open(path, flags));
}

uint64_t hash(const void *bytes, size_t len) {
  uint64_t sum = 0;
  for (size_t i = 0; i < len; i++)
    sum = (sum ^ ((const unsigned char *)bytes)[i]) * 0x100000001b3 + 1;
  return sum;
}

void show_file(const char *path) {
  static char bytes[16 << 20];
  FILE *stream = fopen(path, "r");
  CHECK(stream);
  size_t len = fread(bytes, 1, sizeof bytes, stream);
  CHECK(feof(stream) && fclose(stream) == 0);
  printf("%zu bytes, %lx: %.*s\n", len, hash(bytes, len), len < 200 ? (int)len : 0, bytes);
}

const char *outside(const char *name) {
  static char path[4096];
  snprintf(path, sizeof path, "%s/%s", getenv("OUTSIDE"), name);
  return path;
}

pid_t start(void (*body)(int), int argument) {
  pid_t child = fork();
  CHECK(child >= 0);
  if (child == 0) {
    body(argument);
    _exit(0);
  }
  return child;
}

int finish(pid_t child) {
  int status;
  CHECK(waitpid(child, &status, 0) == child);
  return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

long unseen(long number, long a, long b, long c) {
#ifdef __x86_64__
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c) : "rcx", "r11", "memory");
  return number;
#else
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a;
  register long x1 __asm__("x1") = b, x2 __asm__("x2") = c;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
  return x0;
#endif
}

int main(int argc, char **argv) {
  CHECK(argc >= 2);
  self = argv[0];
  arguments = argv + 2;
  setvbuf(stdout, NULL, _IONBF, 0);
  CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
  for (size_t i = 0; i < count; i++) {
    if (strcmp(scenarios[i].name, argv[1]) == 0) {
      scenarios[i].body();
      return 0;
    }
  }
  CHECK(!"there is such a scenario");
}
