#include "scenario.h"
#include <sys/ioctl.h>
#include <sys/sendfile.h>

static char buffer[400 << 10];

// Makes the file longer than the kernel last knew it to be.
static void grow(int fd) {
  static off_t len;
  for (int i = 0; i < 5; i++, len += 1000) {
    memset(buffer, 'a' + len / 1000 % 26, 1000);
    CHECK(pwrite(fd, buffer, 1000, len) == 1000);
  }
}

SCENARIO(copies_in_the_kernel_see_every_write) {
  for (int call = 0; call < 5; call++) {
    int fd = create("f", "x", O_RDWR), copy = create("copy", "", O_RDWR), ends[2], waiting = 0;
    int away = open(outside("copy"), O_RDWR | O_CREAT | O_TRUNC, 0600);
    CHECK(pipe(ends) == 0);
    exercise(fd);
    grow(fd);
    if (call == 0)
      SHOW(sendfile(away, fd, NULL, 1 << 20));
    if (call == 1)
      SHOW(copy_file_range(fd, NULL, copy, NULL, 1 << 20, 0));
    if (call == 2)
      SHOW(syscall(SYS_copy_file_range, fd, NULL, copy, NULL, 1 << 20, 0));
    if (call == 3)
      SHOW(splice(fd, NULL, ends[1], NULL, 1 << 20, 0));
    if (call == 4)
      SHOW(ioctl(fd, FIONREAD, &waiting) + waiting);
    SHOW(write(copy, "end", 3));
    SHOW(lseek(fd, 0, SEEK_CUR));
    show_file("copy");
    show_file(outside("copy"));
    CHECK(close(fd) == 0 && close(copy) == 0 && unlink("f") == 0 && unlink("copy") == 0);
  }
}

static void write_and_extend(int unused) {
  (void)unused;
  int fd = warm(open("f", O_RDWR));
  exercise(fd);
  CHECK(pread(fd, buffer, 6, 100) == 6 && memcmp(buffer, "stored", 6) == 0);
  CHECK(pwrite(fd, "child", 5, 200) == 5 && pwrite(fd, "far", 3, 50000) == 3);
}

SCENARIO(mappings_and_writes_see_each_other) {
  int fd = create("f", "x", O_RDWR), other = warm(open("f", O_RDWR));
  grow(other);
  char *map = mmap(NULL, 1 << 20, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  CHECK(map != MAP_FAILED && map[4999] == 'e');
  memcpy(map + 100, "stored", 6);
  CHECK(finish(start(write_and_extend, 0)) == 0);
  CHECK(memcmp(map + 200, "child", 5) == 0 && memcmp(map + 50000, "far", 3) == 0);
  CHECK(pwrite(other, "again", 5, 200) == 5 && memcmp(map + 200, "again", 5) == 0);
  // The buffer of a transfer is itself a mapping of the file.
  SHOW(pwrite(other, map + 100, 6, 9000));
  SHOW(pread(other, map + 20000, 6, 9000));
  CHECK(memcmp(map + 20000, "stored", 6) == 0);
  show_file("f");
}

static uint64_t state;

static size_t below(size_t limit) {
  state = state * 6364136223846793005 + 1442695040888963407;
  return (state >> 33) % limit;
}

// Every way to a file's bytes and offset, mixed at random. Each file is used for a while only,
// since one that the kernel has cached stays slow.
SCENARIO(random_calls) {
  const char *seed = getenv("CSDFS_PRELOAD_SEED");
  state = seed ? strtoull(seed, NULL, 10) : 1;
  for (int round = 0; round < 12; round++) {
    int fds[] = {create("f", "x", O_RDWR), 0, open("f", O_RDWR), open("f", O_RDWR | O_APPEND)};
    int away = open(outside("copy"), O_RDWR | O_CREAT | O_TRUNC, 0600);
    fds[1] = dup(fds[0]);
    exercise(fds[0]);
    for (int step = 0; step < 400; step++) {
      int fd = fds[below(4)], choice = below(step < 300 ? 16 : 18);
      size_t len = below(below(20) ? 6000 : sizeof buffer), cut = below(len + 1);
      off_t at = below(60000);
      struct iovec parts[] = {{buffer + cut, len - cut}, {buffer, cut}};
      struct stat found;
      memset(buffer, step, len);
      printf("%d on %d: ", choice, fd);
      switch (choice) {
      case 0 ... 1: SHOW(read(fd, buffer, len)); break;
      case 2 ... 3: SHOW(write(fd, buffer, len)); break;
      case 4: SHOW(pread(fd, buffer, len, at)); break;
      case 5: SHOW(pwrite(fd, buffer, len, at)); break;
      case 6: SHOW(readv(fd, parts, 2)); break;
      case 7: SHOW(writev(fd, parts, 2)); break;
      case 8: SHOW(lseek(fd, at, SEEK_SET)); break;
      case 9: SHOW(lseek(fd, -(off_t)cut, SEEK_END)); break;
      case 10: SHOW(ftruncate(fd, at)); break;
      case 11: SHOW(fstat(fd, &found) ?: found.st_size); break;
      case 12: SHOW(unseen(SYS_read, fd, (long)buffer, len)); break;
      case 13: SHOW(unseen(SYS_write, fds[cut % 3], (long)buffer, len)); break;
      case 14: SHOW(close(dup(fd))); break;
      case 15: SHOW(fallocate(fd, cut % 2 * 3, at, len)); break;
      case 16: SHOW(sendfile(away, fd, NULL, len)); break;
      default:
        CHECK(pwrite(fds[0], "x", 1, at) == 1);
        char *map = mmap(NULL, at + 1, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        CHECK(map != MAP_FAILED);
        map[cut % (at + 1)]++;
        SHOW(hash(map, at + 1));
        munmap(map, at + 1);
      }
      printf("%lx at %ld\n", hash(buffer, len), lseek(fd, 0, SEEK_CUR));
    }
    show_file("f");
    show_file(outside("copy"));
    closefrom(3);
    CHECK(unlink("f") == 0);
  }
}
