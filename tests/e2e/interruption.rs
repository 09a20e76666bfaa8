//! System calls that the kernel interrupts, as Linux 6.1 does on tmpfs when an io_uring ends.

use testkit::{Need, Sandbox};

testkit::tests![
    an_interrupted_allocation_is_repeated;
    all need [Need::Tool("strace")]
];

fn an_interrupted_allocation_is_repeated() {
    let sandbox = Sandbox::new();
    for command in ["mkfs image --size 64M", "grow image --size 128M"] {
        let strace = "strace -f -o trace -e fallocate -e inject=fallocate:error=EINTR:when=1";
        sandbox.shell(&format!("{strace} $CSDFS {command}; grep -q INJECTED trace")).success();
    }
    assert_eq!(sandbox.path("image").metadata().unwrap().len(), 128 << 20);
    sandbox.ok("fsck image");
}
