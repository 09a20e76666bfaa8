//! What a package installs beside the command. `scripts/test-install` tries the package itself.

use std::os::unix::net::UnixDatagram;

use testkit::{Process, Sandbox, wait_until};

testkit::tests![man_pages_and_completions_have_the_flags, the_service_starts_and_says_so];

fn man_pages_and_completions_have_the_flags() {
    let sandbox = Sandbox::new();
    sandbox.ok("manual man/man1");
    let page = |name| String::from_utf8(sandbox.read(&format!("man/man1/{name}.1"))).unwrap();
    assert!(
        page("csdfs").contains(r"csdfs\-serve(1)") && page("csdfs-serve").contains(r"\-\-mount")
    );
    let script = r#"source <("$CSDFS" completions bash)
        COMP_WORDS=(csdfs serve --sched) COMP_CWORD=2; _csdfs csdfs --sched serve; echo "${COMPREPLY[@]}""#;
    assert_eq!(sandbox.shell(script).success(), "--scheduler\n");
}

fn the_service_starts_and_says_so() {
    let sandbox = Sandbox::new();
    let config = include_str!("../../packaging/csdfs.toml");
    sandbox.write("csdfs.toml", config.replace("/var/lib/csdfs/", "").replace("/run/csdfs/", ""));
    let unit = include_str!("../../packaging/csdfs.service").replace("/etc/csdfs/", "");
    let args =
        unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/csdfs ")).unwrap();
    sandbox.ok("mkfs disk.img --size 64M");

    let manager = UnixDatagram::bind(sandbox.path("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    let mut runtime =
        Process::spawn(sandbox.command(args).env("NOTIFY_SOCKET", sandbox.path("notify")));
    let mut message = [0; 7];
    wait_until("it is ready", || {
        assert!(runtime.is_running(), "{}", runtime.stderr());
        manager.recv(&mut message).is_ok()
    });
    assert_eq!(&message, b"READY=1");
    assert_eq!(sandbox.status()["device"], "disk.img");
    sandbox.stop(runtime);
}
