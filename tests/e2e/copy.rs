//! `put` and `get`.

use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use testkit::{Sandbox, tree, wait_until};

testkit::tests![
    an_awkward_tree_comes_back_the_same_without_root,
    holes_stay_holes,
    the_target_is_resolved_as_by_cp,
    a_full_device_leaves_the_old_file,
    an_interrupted_copy_leaves_the_old_file,
    what_cannot_be_copied_is_named,
    a_pipe_is_copied_and_never_the_link_to_it,
    the_served_image_is_not_replaced,
];

const AWKWARD_TREE: &str = r#"
    mkdir -p tree/empty tree/locked/inner tree/sticky; cd tree
    echo secret >locked/inner/file; ln locked/inner/file same; ln same sticky/again
    : >nothing; echo run >program; head -c 1048577 /dev/urandom >'two words'
    echo latin >$'caf\xe9'; echo tricky >$'-\n\e[2J'; echo long >"$(printf 'n%.0s' {1..255})"
    ln -s locked/inner link; ln -s '/no//where/' dangling; ln -s loop loop
    touch -d '1960-02-03 04:05:06.123456789' program; touch -hd '2200-01-01 00:00:00.5' dangling
    chmod 4751 program; chmod 400 same; chmod 1777 sticky; chmod 555 locked/inner locked .
"#;

fn an_awkward_tree_comes_back_the_same_without_root() {
    let sandbox = Sandbox::unprivileged();
    sandbox.shell(AWKWARD_TREE).success();
    sandbox.ok("mkfs image --size 64M");
    // The second round copies over the first, read-only directories included.
    for _ in 0..2 {
        let runtime = sandbox.serve("--device image");
        sandbox.ok("put tree /tree");
        runtime.kill();
        let runtime = sandbox.serve("--device image");
        sandbox.shell("umask 277; $CSDFS get /tree copy").success();
        tree::assert_same(&sandbox.path("tree"), &sandbox.path("copy"));
        sandbox.stop(runtime);
        sandbox.ok("fsck image");
    }
    assert_ne!(sandbox.path("image").metadata().unwrap().uid(), 0);
}

fn holes_stay_holes() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    let make = "truncate -s 50000001 file; seq 9999 >>file; truncate -s 100M file; echo end >>file";
    sandbox.shell(&format!("{make}; cp file tail; truncate -s 150M tail")).success();
    for name in ["file", "tail"] {
        sandbox.ok(&format!("put {name} /{name}"));
        sandbox.ok(&format!("get /{name} copy"));
        tree::assert_same(&sandbox.path(name), &sandbox.path("copy"));
        assert!(sandbox.path("copy").metadata().unwrap().blocks() * 512 < 1 << 20);
    }
}

fn the_target_is_resolved_as_by_cp() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    sandbox.shell("mkdir a b out; echo 1 >a/one; echo 2 >b/two; ln -s out/real link").success();
    sandbox.ok("put a/one /");
    sandbox.ok("put a /dir");
    sandbox.ok("put b/ /dir/");
    assert_eq!(sandbox.ok("ls / /dir"), "/:\ndir\none\n\n/dir:\none\ntwo\n");
    sandbox.ok("get /one out");
    sandbox.ok("get /dir/two link");
    assert_eq!([sandbox.read("out/one"), sandbox.read("out/real")], [b"1\n", b"2\n"]);

    // A link inside the target is replaced or refused, and never written through.
    sandbox.shell("mkdir merged top; ln -s ../out/real merged/one; ln -s ../out top/dir").success();
    sandbox.ok("get /dir merged");
    sandbox.fails("get / top", &["top/dir", "another type"]);
    assert_eq!([sandbox.read("merged/one"), sandbox.read("out/real")], [b"1\n", b"2\n"]);
    assert_eq!(tree::names(&sandbox.path("out")), ["one", "real"]);
}

fn a_full_device_leaves_the_old_file() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    tree::write_random(&sandbox.path("small"), 5 << 20);
    tree::write_random(&sandbox.path("large"), 40 << 20);
    sandbox.ok("put small /file");
    sandbox.fails("put large /file", &["No space left", "delete files"]);
    assert_eq!(sandbox.ok("ls -a"), "file\n");
    sandbox.assert_holds("/file", "small");
    sandbox.ok("put small /again");
}

fn an_interrupted_copy_leaves_the_old_file() {
    let sandbox = Sandbox::new();
    sandbox
        .shell("mkdir out; echo precious >out/file; head -c 64M /dev/zero | tr '\\0' x >large")
        .success();
    sandbox.ok("mkfs image --size 128M");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("put large /large");
    sandbox.stop(runtime);
    // Reading it now takes a minute.
    let runtime = sandbox.serve("--device image --link-bandwidth 1M");
    let start_copy = || {
        let get = sandbox.spawn("get /large out/file");
        wait_until("the copy has begun", || tree::names(&sandbox.path("out")).len() == 2);
        get
    };

    let mut get = start_copy();
    get.signal(Signal::INT);
    get.finish().failure(&["interrupted"]);
    assert_eq!(tree::names(&sandbox.path("out")), ["file"]);

    let get = start_copy();
    runtime.kill();
    get.finish().failure(&["/large", "runtime has stopped"]);
    assert_eq!(tree::names(&sandbox.path("out")), ["file"]);
    assert_eq!(sandbox.read("out/file"), b"precious\n");
}

fn what_cannot_be_copied_is_named() {
    let sandbox = Sandbox::unprivileged();
    let _runtime = sandbox.serve("--device malloc:32M");
    sandbox.shell("mkdir dir; mkfifo dir/pipe; echo 1 >dir/plain; : >shut; chmod 0 shut").success();
    sandbox.fails("put dir /dir", &["left out dir/pipe"]);
    assert_eq!(sandbox.ok("ls /dir"), "plain\n");
    sandbox.fails("put missing /a", &["cannot read missing", "No such file"]);
    sandbox.fails("get /missing a", &["cannot read /missing", "No such file"]);
    sandbox.fails("put shut /dir/plain", &["shut", "Permission denied"]);
    sandbox.fails("put dir/plain /a/b", &["no directory /a"]);
    sandbox.fails("put dir/plain /a/", &["no such directory"]);
    sandbox.fails("put dir /dir/plain", &["another type"]);
    sandbox.fails("get /dir/plain dir/pipe", &["dir/pipe", "csdfs cat"]);
    assert_eq!(sandbox.ok("cat /dir/plain"), "1\n");
    assert_eq!(sandbox.ok("ls -a / /dir"), "/:\ndir\n\n/dir:\nplain\n");
}

fn a_pipe_is_copied_and_never_the_link_to_it() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:64M");
    let script = r#"
        umask 022; seq 500000 >numbers; chmod 640 numbers; ln -s /dev/null masked; mkfifo silent
        $CSDFS put numbers /old; $CSDFS put masked /masked
        cat numbers numbers | $CSDFS put /dev/stdin /old; $CSDFS cat /old | cmp - <(cat numbers numbers)
        $CSDFS put /dev/stdin /redirected <numbers; $CSDFS cat /redirected | cmp - numbers
        $CSDFS put <(echo substituted) /new
        echo text | $CSDFS put - /dash; : | $CSDFS put - /empty
        $CSDFS cat /new /dash /empty
        if echo text | $CSDFS put - / 2>&1; then exit 1; fi
        exec 3<>silent; $CSDFS put - /dash <&3 2>&1 &
        until $CSDFS ls -a | grep -q part; do sleep 0.01; done; kill $!
        if wait $!; then exit 1; fi
        $CSDFS cat /dash"#;
    let output = sandbox.shell(script).success();
    let lines = Vec::from_iter(output.lines());
    assert_eq!([lines[0], lines[1], lines[4]], ["substituted", "text", "text"], "{output}");
    assert!(lines[2].contains("not a regular file") && lines[3].contains("interrupted"));
    let client = sandbox.client();
    let modes = ["old", "new", "masked"].map(|name| client.symlink_metadata(name).unwrap().mode());
    assert_eq!(modes, [0o100640, 0o100644, 0o120777]);
    assert_eq!(client.read_dir("/").unwrap().count(), 6);
    sandbox.stop(runtime);
}

fn the_served_image_is_not_replaced() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    sandbox.ok("mkfs idle --size 32M");
    let runtime = sandbox.serve("--device image");
    sandbox.client().write("/image", "text").unwrap();
    for command in ["get /image image", "get / ."] {
        sandbox.fails(command, &["the device of a running csdfs"]);
    }
    sandbox.ok("get /image idle");
    sandbox.stop(runtime);
    assert!(sandbox.ok("fsck image").contains("1 files") && sandbox.read("idle") == b"text");
}
