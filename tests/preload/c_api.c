// Calls every function of the C API, on an empty file system.
#define _GNU_SOURCE
#include <assert.h>
#include <csdfs.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

static csdfs_client *fs;
static char text[1000];
static csdfs_attrs attrs;

static csdfs_file *put(const char *path, const void *data, ssize_t len) {
  csdfs_file *file;
  assert(csdfs_open(fs, path, O_RDWR | O_CREAT | O_EXCL, 0640, &file) == 0);
  assert(csdfs_write(file, data, len) == len && csdfs_fsync(file) == 0);
  return file;
}

static void files(void) {
  csdfs_file *file = put("/f", "0123456789", 10), *other;
  uint64_t at;
  assert(csdfs_pwrite(file, "ab", 2, 4) == 2 && csdfs_pread(file, text, 99, 3) == 7);
  assert(memcmp(text, "3ab6789", 7) == 0);
  assert(csdfs_seek(file, -3, SEEK_END, &at) == 0 && at == 7);
  assert(csdfs_seek(file, 1, SEEK_CUR, NULL) == 0 && csdfs_read(file, text, 99) == 2);
  assert(csdfs_seek(file, -1, SEEK_SET, &at) == -EINVAL && csdfs_seek(file, 0, 77, &at) == -EINVAL);
  assert(csdfs_allocate(file, 0, 3 * 4096) == 0 && csdfs_punch_hole(file, 4096, 4096) == 0);
  assert(csdfs_seek(file, 0, SEEK_HOLE, &at) == 0 && at == 4096);
  assert(csdfs_ftruncate(file, 5) == 0 && csdfs_seek(file, 5, SEEK_DATA, &at) == -ENXIO);
  assert(csdfs_fstat(file, &attrs) == 0 && attrs.size == 5 && attrs.mode == (S_IFREG | 0640));
  assert(attrs.uid == geteuid() && attrs.nlink == 1 && attrs.mtime.sec > 0);

  assert(csdfs_open(fs, "/f", O_WRONLY | O_APPEND | O_TRUNC | O_DSYNC, 0, &other) == 0);
  assert(csdfs_pwrite(other, "x", 1, 9) == 1 && csdfs_pread(file, text, 99, 0) == 1);
  assert(csdfs_read(other, text, 1) == -EBADF);
  assert(csdfs_flock(file, LOCK_EX) == 0 && csdfs_flock(other, LOCK_SH | LOCK_NB) == -EWOULDBLOCK);
  assert(csdfs_flock(file, LOCK_UN) == 0 && csdfs_flock(other, LOCK_EX | LOCK_NB) == 0);
  csdfs_close(other);
  assert(csdfs_open(fs, "/f", O_RDWR | O_CREAT | O_EXCL, 0, &other) == -EEXIST);
  assert(csdfs_open(fs, "/f", O_RDWR | O_NOFOLLOW, 0, &other) == -EINVAL);
  assert(csdfs_open(fs, NULL, O_RDWR, 0, &other) == -EFAULT);
  assert(csdfs_write(file, NULL, 1) == -EFAULT && csdfs_write(file, NULL, 0) == 0);
  assert(csdfs_fsync(NULL) == -EFAULT && csdfs_read(file, text, SIZE_MAX) == -EFAULT);
  csdfs_close(file);
  csdfs_close(NULL);
}

static int note_entry(void *stop, const csdfs_entry *entry) {
  sprintf(text + strlen(text), "%s %o,", entry->name, entry->kind >> 12);
  return stop != NULL;
}

static void names(void) {
  assert(csdfs_mkdir(fs, "/d", 0700) == 0 && csdfs_link(fs, "/f", "/g") == 0);
  assert(csdfs_symlink(fs, "f", "/l") == 0 && csdfs_readlink(fs, "/l", text, 9) == 1);
  assert(*text == 'f' && csdfs_lstat(fs, "/l", &attrs) == 0 && S_ISLNK(attrs.mode));
  assert(csdfs_chmod(fs, "/l", 0600) == 0 && csdfs_chown(fs, "/l", -1, getegid()) == 0);
  assert(csdfs_stat(fs, "/l", &attrs) == 0 && attrs.mode == (S_IFREG | 0600) && attrs.nlink == 2);
  assert(csdfs_rename(fs, "/g", "/l", RENAME_NOREPLACE) == -EEXIST);
  assert(csdfs_rename(fs, "/g", "/d", RENAME_EXCHANGE) == 0);
  *text = 0;
  assert(csdfs_list(fs, "/", note_entry, NULL) == 0 && csdfs_list(fs, "/", note_entry, fs) == 0);
  assert(strcmp(text, "d 10,f 10,g 4,l 12,d 10,") == 0);
  assert(csdfs_unlink(fs, "/d") == 0 && csdfs_rmdir(fs, "/g") == 0);
  assert(csdfs_rmdir(fs, "/g") == -ENOENT && strstr(csdfs_last_error(), "No such file"));

  assert(csdfs_setxattr(fs, "/f", "user.a", "abc", 3, XATTR_CREATE) == 0);
  assert(csdfs_setxattr(fs, "/f", "user.b", "", 0, XATTR_REPLACE) == -ENODATA);
  assert(csdfs_getxattr(fs, "/f", "user.a", NULL, 0) == 3);
  assert(csdfs_getxattr(fs, "/f", "user.a", text, 2) == -ERANGE);
  assert(csdfs_getxattr(fs, "/f", "user.a", text, 3) == 3 && memcmp(text, "abc", 3) == 0);
  assert(csdfs_listxattr(fs, "/f", text, 99) == 7 && strcmp(text, "user.a") == 0);
  assert(csdfs_removexattr(fs, "/f", "user.a") == 0 && csdfs_listxattr(fs, "/f", text, 99) == 0);

  csdfs_space space;
  assert(csdfs_sync(fs) == 0 && csdfs_statfs(fs, &space) == 0);
  assert(space.free_bytes > 0 && space.free_bytes <= space.total_bytes);
}

static csdfs_totals totals;

static int note_finding(void *stop, const csdfs_finding *found) {
  assert(strlen(found->text) == found->text_len);
  sprintf(text + strlen(text), "%u %s %" PRIu64 " %.5s %g,", found->kind, found->path,
          found->number, found->kind == CSDFS_LINE ? found->text : "-", found->distance);
  totals = found->totals;
  return stop != NULL;
}

#define FINDS(call, expected) (*text = 0, assert((call) == 0 && strcmp(text, expected) == 0))

static void queries(void) {
  csdfs_close(put("/t", "one\nTwo\nt.o\n", 12));
  FINDS(csdfs_grep(fs, "/t", "t.o", 3, CSDFS_GREP_IGNORE_CASE, note_finding, NULL),
        "1 /t 2 Two 0,1 /t 3 t.o 0,");
  FINDS(csdfs_grep(fs, "/t", "o", 1, 0, note_finding, fs), "1 /t 1 one 0,");
  FINDS(csdfs_grep(fs, "/t", ".", 1, CSDFS_GREP_LITERAL, note_finding, NULL), "1 /t 3 t.o 0,");
  FINDS(csdfs_grep(fs, "/t", "o", 1, CSDFS_GREP_COUNTS, note_finding, NULL), "2 /t 3 - 0,");
  FINDS(csdfs_grep(fs, "/t", "o", 1, CSDFS_GREP_FILES, note_finding, NULL), "2 /t 1 - 0,");
  assert(csdfs_grep(fs, "/t", "(", 1, 0, note_finding, NULL) == -EINVAL);
  assert(csdfs_grep(fs, "/t", "o", 1, 0, NULL, NULL) == -EFAULT);

  csdfs_close(put("/n", (uint64_t[]){UINT64_MAX, 7, UINT64_MAX}, 24));
  FINDS(csdfs_sum(fs, "/n", 64, note_finding, NULL), "3  0 - 0,");
  assert(totals.count_low == 3 && totals.count_high == 0 && totals.min == 7);
  assert(totals.sum_high == 2 && totals.sum_low == 5 && totals.max == UINT64_MAX);
  FINDS(csdfs_sum(fs, "/t", 64, note_finding, fs), "5 /t 74 - 0,");

  csdfs_close(put("/v", (float[]){9, 9, 3, 4, 0, 1}, 24));
  FINDS(csdfs_knn(fs, "/v", (float[]){0, 0}, 2, 2, note_finding, NULL), "4 /v 2 - 1,4 /v 1 - 5,");
}

int main(void) {
  assert(csdfs_connect("nowhere", &fs) == -ENOENT && strstr(csdfs_last_error(), "csdfs serve"));
  umask(022);
  assert(csdfs_connect(NULL, &fs) == 0);
  files();
  names();
  queries();
  csdfs_disconnect(fs);
  return 0;
}
