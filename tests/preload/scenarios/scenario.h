// Small programs that must print the same with the preload library as without it. Each starts in an
// empty directory on the mount, and $OUTSIDE is an empty directory elsewhere.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

// Defines a program that its name, as the first argument, selects.
#define PROGRAM(name)                                                                              \
  static void name(void);                                                                          \
  __attribute__((constructor)) static void enlist_##name(void) { enlist(#name, name); }            \
  static void name(void)

// One that is run both ways. The tests find these by this word at the start of a line.
#define SCENARIO(name) PROGRAM(name)

// What has to hold on any file system.
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))

// Prints what a call returns, and what it leaves in errno.
#define SHOW(call) (errno = EDOM, show(#call, (long)(call)))

void enlist(const char *name, void (*body)(void));
_Noreturn void fail(const char *file, int line, const char *condition);
void show(const char *call, long result);

// The path of this program, and the arguments after the scenario's name.
extern char *self, **arguments;

// Makes a thousand calls that leave the file and its offset as they were, and says so. The tests
// demand that nearly all of them take the fast path. The file is readable and not empty.
void exercise(int fd);
// Uses `fd` often enough to have it adopted, whatever its mode.
int warm(int fd);
// Creates a file that holds `text`, and gives a warm descriptor of it at offset 0.
int create(const char *path, const char *text, int flags);
// Prints a file's length and hash, and its text if that is short, as the kernel reads them.
void show_file(const char *path);
uint64_t hash(const void *bytes, size_t len);
const char *outside(const char *name);
// Runs `body` in a child, and gives its id.
pid_t start(void (*body)(int), int argument);
// Gives a child's exit code, or the negated signal that ended it.
int finish(pid_t child);
// A system call that no library can see.
long unseen(long number, long a, long b, long c);
