//! One side stops answering, or goes away in good order.

use rustix::process::Signal;
use testkit::wait_until;

use super::Pair;

testkit::tests![
    a_runtime_waits_for_a_drive_that_is_restarted,
    a_frozen_drive_gives_errors_and_loses_nothing,
    a_frozen_runtime_is_replaced_and_fenced_out,
];

fn a_runtime_waits_for_a_drive_that_is_restarted() {
    let pair = Pair::new();
    let (sandbox, mut drive, runtime) = (&pair.sandbox, pair.drive(), pair.serve(""));
    sandbox.ok("put data /before");
    drive.signal(Signal::INT);
    assert!(drive.finish().status.success() && !sandbox.path("drive.rpc").exists());
    let put = sandbox.spawn("put data /during");
    wait_until("the runtime notices", || sandbox.status()["drive"]["state"] == "reconnecting");
    let drive = pair.drive();
    put.finish().success();
    sandbox.assert_holds("/before", "data");
    assert_eq!(pair.sandbox.figure("/drive/restarts"), 1);
    pair.stop(runtime, drive);
}

fn a_frozen_drive_gives_errors_and_loses_nothing() {
    let pair = Pair::new();
    let (sandbox, mut drive) = (&pair.sandbox, pair.drive());
    let runtime = pair.serve("--drive-timeout 2");
    sandbox.ok("put data /before");
    drive.signal(Signal::STOP);
    sandbox.fails("put data /during", &["Input/output error"]);
    assert!(sandbox.ok("status").contains("the drive has not answered"));
    sandbox.fails("stop", &["Input/output error"]);
    assert_eq!(runtime.finish().status.code(), Some(1));

    drive.signal(Signal::CONT);
    let runtime = pair.serve("");
    sandbox.assert_holds("/before", "data");
    pair.stop(runtime, drive);
}

fn a_frozen_runtime_is_replaced_and_fenced_out() {
    let pair = Pair::new();
    let (sandbox, drive) = (&pair.sandbox, pair.drive());
    let mut old = sandbox.spawn(&format!("serve --socket old {}", pair.remote));
    old.wait_for_log(" serving ");
    sandbox.ok("--socket old put data /first");
    old.signal(Signal::STOP);
    let new = pair.serve("");
    sandbox.ok("mv /first /second");

    old.signal(Signal::CONT);
    sandbox.fails("--socket old put data /stale", &["Input/output error"]);
    assert!(old.stderr().contains("fenced out"), "{}", old.stderr());
    assert_eq!(sandbox.ok("ls"), "second\n");
    sandbox.assert_holds("/second", "data");
    pair.stop(new, drive);
}
