//! `csdfs grep` beside `rg -a`, on this project's sources and on text as other systems save it.

use std::process::Command;

use testkit::{Finished, Need, Process, Sandbox};

use crate::query::grep;

testkit::tests![
    grep_agrees_with_ripgrep;
    all need [Need::Tool("rg")]
];

fn odd_files(sandbox: &Sandbox) {
    let text = "fn first() {}\r\nStraße ΣΑΣ 😀 needle\r\n\r\n\n  last needle";
    let utf16 = |to: fn(u16) -> [u8; 2]| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(to))
    };
    let (little, long) = (utf16(u16::to_le_bytes), "word ".repeat(60_000));
    let files = [
        ("crlf", text.into()),
        ("marked", format!("\u{feff}{text}").into_bytes()),
        ("marked and invalid", b"\xef\xbb\xbffn \xff needle\n".into()),
        ("big", utf16(u16::to_be_bytes)),
        ("odd length", [&little[..], b"x"].concat()),
        ("lone surrogates", [&little[..], b"\x00\xdc\n\0\x00\xd8a\0\x00\xd8"].concat()),
        ("many blocks", [&little[..], &little[2..].repeat(300)].concat()),
        ("unmarked", little[2..].into()),
        ("little", little),
        ("latin1", b"Stra\xdfe needle\n\xff\xfe\n\xc3".into()),
        ("binary", b"\0\0needle\0\n\0".into()),
        ("only a mark", b"\xef\xbb\xbf".into()),
        ("newline", b"\n".into()),
        ("empty", Vec::new()),
        ("long lines", format!("{long}é needle {long}\n{long}\nfn {long}needle").into_bytes()),
    ];
    files.into_iter().for_each(|(name, contents): (_, Vec<u8>)| {
        sandbox.write(&format!("tree/{name}"), contents)
    });
}

fn grep_agrees_with_ripgrep() {
    let sandbox = Sandbox::new();
    let sources = env!("CARGO_MANIFEST_DIR");
    sandbox
        .shell(&format!("mkdir tree; cp -r '{sources}'/{{docs,format,runtime,src}} tree"))
        .success();
    odd_files(&sandbox);
    let runtime = sandbox.serve("--device malloc:64M");
    sandbox.ok("put tree tree");
    let searches: [&[&str]; 14] = [
        &["-n", "needle"],
        &["-nF", "()"],
        &["-cF", "e"],
        &["-ni", "STRAßE|σας"],
        &["-lFi", "Needle"],
        &["-n", "^fn "],
        &["-n", "needle$"],
        &["-c", "^$"],
        &["-c", ""],
        &["-n", r"\bneedle\b"],
        &["-c", r"[^a-z]\s+\w{12}"],
        &["-n", "\u{fffd}|😀"],
        &["-n", r"(?-u:\xDF)|\x00n"],
        &["in no file at all[0-9]"],
    ];
    for _ in 0..2 {
        for args in searches {
            let mut rg = Command::new("rg");
            rg.current_dir(sandbox.path(""))
                .args(["--no-config", "-uu", "-a"])
                .args(args)
                .arg("tree");
            let outcomes =
                [Process::spawn(&mut rg).finish(), grep(&sandbox, &[args, &["tree"]].concat())];
            let [expected, found] = outcomes.map(|Finished { status, stdout, stderr }| {
                let lines =
                    stdout.split(|&byte| byte == b'\n').map(|line| line.escape_ascii().to_string());
                let mut lines = Vec::from_iter(lines);
                lines.sort();
                (status.code(), stderr, lines)
            });
            let difference =
                expected.2.iter().zip(&found.2).find(|(expected, found)| expected != found);
            assert!(expected == found, "{args:?}: {difference:.200?} {}", found.1);
        }
        sandbox.ok("checkpoint");
    }
    sandbox.stop(runtime);
}
