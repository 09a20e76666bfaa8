// Keeps notes in csdfs. `notes add TEXT` appends one durably, and `notes find PATTERN` has the
// drive search them.
#include <csdfs.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static ssize_t must(ssize_t result) {
  if (result < 0) {
    fprintf(stderr, "notes: %s\n", csdfs_last_error());
    exit(1);
  }
  return result;
}

static void add(csdfs_client *fs, char *text) {
  int made = csdfs_mkdir(fs, "/notes", 0777);
  must(made == -EEXIST ? 0 : made);

  csdfs_file *file;
  must(csdfs_open(fs, "/notes/all", O_WRONLY | O_CREAT | O_APPEND, 0644, &file));
  // One write for the whole line, so that notes from several processes never mix.
  size_t len = strlen(text);
  text[len++] = '\n';
  for (size_t done = 0; done < len;)
    done += must(csdfs_write(file, text + done, len - done));
  must(csdfs_fsync(file)); // The note and the file's name now survive a power cut.
  csdfs_close(file);
}

static int print(void *context, const csdfs_finding *finding) {
  if (finding->kind == CSDFS_PROBLEM)
    return fprintf(stderr, "notes: %s: %s\n", finding->path, finding->text) < 0;
  return fprintf(context, "%" PRIu64 ": %s\n", finding->number, finding->text) < 0;
}

int main(int argc, char **argv) {
  if (argc != 3 || (strcmp(argv[1], "add") != 0 && strcmp(argv[1], "find") != 0)) {
    fputs("usage: notes add TEXT | notes find PATTERN\n", stderr);
    return 2;
  }
  csdfs_client *fs;
  must(csdfs_connect(NULL, &fs));
  if (strcmp(argv[1], "add") == 0)
    add(fs, argv[2]);
  else
    must(csdfs_grep(fs, "/notes", argv[2], strlen(argv[2]), CSDFS_GREP_IGNORE_CASE, print, stdout));
  csdfs_disconnect(fs);
  return 0;
}
