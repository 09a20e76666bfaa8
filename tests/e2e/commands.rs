//! `ls`, `cat`, `stat`, `mkdir`, `mv` and `rm`, and what commands do with pipes and terminals.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use testkit::{Sandbox, tree};

testkit::tests![
    files_are_listed_and_shown,
    names_change_durably,
    a_failure_does_not_stop_the_other_paths,
    a_closed_pipe_ends_a_command_quietly,
    control_characters_stay_text_on_a_terminal,
    progress_shows_on_a_terminal_only,
];

fn files_are_listed_and_shown() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    let make = "mkdir d; cd d; echo hello >b; : >.hidden; ln -s b a; chmod 640 b";
    sandbox.shell(&format!("{make}; touch -hd '2001-02-03 04:05:06.7' a b")).success();
    sandbox.ok("put d /d");
    assert_eq!(sandbox.ok("ls"), "d\n");
    assert_eq!(sandbox.ok("ls d"), "a\nb\n");
    assert_eq!(sandbox.ok("ls -a /d"), ".hidden\na\nb\n");
    assert_eq!(sandbox.ok("ls /d/b"), "/d/b\n");
    let long = sandbox.ok("ls -l /d");
    let (link, file) = long.split_once('\n').unwrap();
    assert!(link.starts_with('l') && link.ends_with(" 1 2001-02-03 04:05 a -> b"), "{link}");
    assert!(file.starts_with("-rw-r-----") && file.ends_with(" 6 2001-02-03 04:05 b\n"), "{file}");
    assert_eq!(sandbox.ok("cat /d/a /d/b"), "hello\nhello\n");
    let stat = sandbox.ok("stat /d/b /d/a");
    for line in ["Size: 6", "Mode: 0640", "Modify: 2001-02-03 04:05:06.700000000", "/d/a -> b"] {
        assert!(stat.contains(line), "{stat}");
    }
    sandbox.fails("cat /d", &["/d", "Is a directory"]);
    sandbox.fails("stat /d/b/c", &["/d/b/c", "Not a directory"]);
}

fn names_change_durably() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    let runtime = sandbox.serve("--device image");
    sandbox.fails("mkdir /a/b/c", &["/a/b/c", "No such file"]);
    sandbox.ok("mkdir -p /a/b/c /x /y /gone/deep");
    sandbox.fails("mkdir /x", &["exists"]);
    sandbox.ok("mv /x /y /a");
    sandbox.ok("mv /a/b /renamed");
    sandbox.fails("mv /a /a/x", &["inside it"]);
    sandbox.fails("mv /a /renamed /missing", &["not a directory"]);
    sandbox.fails("rm /gone", &["add -r"]);
    for kept in ["/", "/a/.", "/a/../"] {
        sandbox.fails(&format!("rm -r {kept}"), &["stay"]);
    }
    sandbox.ok("rm -rf /gone /missing");
    runtime.kill();
    let _runtime = sandbox.serve("--device image");
    assert_eq!(sandbox.ok("ls / /a /renamed"), "/:\na\nrenamed\n\n/a:\nx\ny\n\n/renamed:\nc\n");
}

fn a_failure_does_not_stop_the_other_paths() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    sandbox.fails("mkdir /no/1 /made /no/2", &["2 paths failed", "/no/1"]);
    assert_eq!(sandbox.ok("ls"), "made\n");
}

fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    tree::write_random(&sandbox.path("file"), 1 << 20);
    sandbox.ok("put file /file");
    let closed = || std::io::pipe().unwrap().1;
    for command in ["cat /file /file", "ls", "stat /", "status", "status --json", "bench"] {
        // A pipe's reader can live on for a moment in a child that another test is starting.
        let mut pipe = closed();
        testkit::wait_until("it closes", || std::io::Write::write(&mut pipe, b"x").is_err());
        let output = sandbox.command(command).stdout(pipe).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(141), &[][..]), "{command}");
    }
    assert_eq!(sandbox.command("cat /no").stderr(closed()).status().unwrap().code(), Some(1));
    sandbox.shell("$CSDFS cat /file >/dev/full").failure(&["standard output"]);
}

/// Runs `command` with a terminal for its output and its errors, and gives what that shows.
fn on_a_terminal(mut command: Command) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut screen = File::from(openpt(flags).unwrap());
    unlockpt(&screen).unwrap();
    let terminal = || ioctl_tiocgptpeer(&screen, flags).unwrap();
    command.env("TERM", "xterm").stdout(terminal()).stderr(terminal());
    let mut child = command.spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // The end of a terminal's output is an error.
    let _ = screen.read_to_end(&mut shown);
    child.wait().unwrap();
    String::from_utf8(shown).unwrap()
}

fn control_characters_stay_text_on_a_terminal() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    sandbox.shell(r"$CSDFS mkdir $'/a\e[2J\xff' $'/\e]0;b\a'").success();
    assert_eq!(sandbox.spawn("ls").finish().stdout, b"\x1b]0;b\x07\na\x1b[2J\xff\n");
    assert_eq!(on_a_terminal(sandbox.command("ls")), "\\x1b]0;b\\x07\r\na\\x1b[2J\\xff\r\n");
    for command in ["ls -l", "stat /\x1b]0;b\x07", "cat /\x1b]0;b\x07"] {
        let shown = on_a_terminal(sandbox.command(command));
        assert!(shown.contains(r"\x1b]0;b\x07") && !shown.contains('\x1b'), "{shown:?}");
    }
}

fn progress_shows_on_a_terminal_only() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    tree::write_random(&sandbox.path("file"), 3 << 20);
    for command in ["put file /file", "get /file copy"] {
        assert!(on_a_terminal(sandbox.command(command)).contains("/3.00 MiB"));
        let quiet = sandbox.spawn(command).finish();
        assert_eq!(quiet.stderr, "");
        assert_eq!(quiet.success(), "");
    }
}
