#include <spdk/stdinc.h>
#include <sys/syscall.h>

#include <spdk/bdev_module.h>
#include <spdk/env.h>
#include <spdk/event.h>
#include <spdk/init.h>
#include <spdk/json.h>
#include <spdk/module/bdev/nvme.h>
#include <spdk/nvmf.h>
#include <spdk/rpc.h>
#include <spdk/version.h>

#if SPDK_VERSION_MAJOR < 26
#error "csdfs needs SPDK v26.01 or later"
#endif

/* SPDK's pkg-config files name DPDK's libraries, but not its headers. */
int rte_openlog_stream(FILE *stream);
const char *rte_eal_get_runtime_dir(void);
