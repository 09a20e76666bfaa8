//! Each limit of docs/limits.md, at its value and just past it. docs/testing.md names the tests
//! elsewhere that do so for the rest.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use libfs::{Client, Finding, Grep, LockKind, OpenOptions, ProblemKind, Search, XattrMode};
use runtime::Errno;
use testkit::Sandbox;

testkit::tests![
    names_paths_and_link_targets,
    symbolic_links_in_a_path,
    the_size_of_a_file,
    subdirectories,
    the_sizes_of_a_device_and_its_regions,
    extended_attributes,
    room_for_data_and_for_metadata,
    patterns_and_vectors,
    lines_that_a_query_prints,
    locks_of_a_client,
    the_defaults_for_clients,
    the_path_of_the_socket,
    the_size_of_a_configuration_file,
];

fn with_client(device: &str, test: impl FnOnce(&Client)) {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve(&format!("--device malloc:{device}"));
    test(&sandbox.client());
    sandbox.stop(runtime);
}

/// `attempt` must work with `limit`, and give `errno` with one more.
#[track_caller]
fn is_limit<T>(limit: usize, errno: Errno, mut attempt: impl FnMut(usize) -> io::Result<T>) {
    let outcomes = [limit, limit + 1].map(|n| attempt(n).err().map(|it| Errno::from_io_error(&it)));
    assert_eq!(outcomes, [None, Some(Some(errno))]);
}

fn names_paths_and_link_targets() {
    with_client("32M", |client| {
        is_limit(255, Errno::NAMETOOLONG, |len| client.create("n".repeat(len)));
        let deep = format!("/{}", "d".repeat(199)).repeat(20);
        client.create_dir_all(&deep).unwrap();
        is_limit(4095, Errno::NAMETOOLONG, |len| {
            client.create(format!("{deep}/{}", "f".repeat(len - 4001)))
        });
        is_limit(4095, Errno::NAMETOOLONG, |len| client.symlink("t".repeat(len), len.to_string()));
        assert_eq!(client.read_link("4095").unwrap().as_os_str().len(), 4095);
    });
}

fn symbolic_links_in_a_path() {
    with_client("32M", |client| {
        client.create("0").unwrap();
        (1..=41).for_each(|n| client.symlink((n - 1).to_string(), n.to_string()).unwrap());
        is_limit(40, Errno::LOOP, |links| client.open(links.to_string()));
    });
}

fn the_size_of_a_file() {
    with_client("32M", |client| {
        let file =
            OpenOptions::new().read(true).write(true).create(true).open(client, "f").unwrap();
        let (largest, mut last) = (i64::MAX as usize, [0]);
        is_limit(largest, Errno::FBIG, |len| file.write_all_at(b"z", len as u64 - 1));
        client
            .checkpoint()
            .and_then(|()| file.read_exact_at(&mut last, largest as u64 - 1))
            .unwrap();
        assert_eq!((file.metadata().unwrap().len(), &last), (largest as u64, b"z"));
        is_limit(largest, Errno::INVAL, |len| file.set_len(len as u64));
    });
}

/// No disk here holds so many, so the directory's link count is forged.
fn subdirectories() {
    let (sandbox, most) = (Sandbox::new(), (1 << 31) - 3);
    sandbox.ok("mkfs image --size 32M");
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let root = |subdirectories: u32| {
        let (mode, rest) = (0o755u16.to_le_bytes(), [uid, gid, 2 + subdirectories]);
        [&mode, rest.map(u32::to_le_bytes).as_flattened()].concat()
    };
    sandbox.image("image").amend_metadata(&root(0), &root(most - 1));

    let runtime = sandbox.serve("--device image");
    let client = sandbox.client();
    is_limit(most as usize, Errno::MLINK, |nth| client.create_dir(nth.to_string()));
    let (last, below) = (most.to_string(), format!("{most}/below"));
    client.create_dir(&below).unwrap();
    let moved_in = client.rename(&below, "below").unwrap_err();
    assert_eq!(Errno::from_io_error(&moved_in), Some(Errno::MLINK));
    // Whatever adds no subdirectory still works, and removing one makes room.
    client.write("file", "text").and_then(|()| client.rename(last, "last")).unwrap();
    client.remove_dir_all("last").and_then(|()| client.create_dir("another")).unwrap();
    sandbox.stop(runtime);
}

fn the_sizes_of_a_device_and_its_regions() {
    let sandbox = Sandbox::new();
    let least =
        [("size", 32 << 20), ("staging", 256 << 10), ("journal", 256 << 10), ("metadata", 2 << 20)];
    for (flag, bytes) in least {
        let size = if flag == "size" { "" } else { "--size 32M" };
        sandbox.fails(&format!("mkfs {flag} {size} --{flag} {}", bytes - 1), &["too small"]);
        sandbox.ok(&format!("mkfs {flag} {size} --{flag} {bytes}"));
    }
    // No disk here holds the largest, so that is laid out and then refused for want of room.
    let (largest, metadata) = (1u64 << 48, 1u64 << 43);
    sandbox
        .fails(&format!("mkfs huge --size {largest} --metadata {metadata}"), &["smaller --size"]);
    sandbox.fails(&format!("mkfs huge --size {}", largest + 1), &["at most 256 TiB"]);
    sandbox.fails(&format!("grow size --size {}", largest + 1), &["at most 256 TiB"]);
    sandbox
        .fails(&format!("mkfs huge --size 200T --metadata {}", metadata + 1), &["at most 8 TiB"]);
}

fn extended_attributes() {
    with_client("32M", |client| {
        let [named, full] = ["named", "full"].map(|name| client.create(name).unwrap());
        let name = |len| format!("user.{}", "n".repeat(len - 5));
        is_limit(255, Errno::RANGE, |len| named.set_xattr(name(len), b"", XattrMode::Any));
        full.set_xattr("user.a", [1; 1000], XattrMode::Any).unwrap();
        let rest = |bytes| vec![2; bytes - 1000 - 2 * (3 + "user.a".len())];
        is_limit(4096, Errno::NOSPC, |bytes| full.set_xattr("user.b", rest(bytes), XattrMode::Any));
    });
}

fn room_for_data_and_for_metadata() {
    with_client("32M", |client| {
        let (file, blocks) =
            (client.create("data").unwrap(), client.statfs().unwrap().free_bytes as usize / 4096);
        file.write_all_at(&vec![1; (blocks - 1) * 4096], 0).unwrap();
        is_limit(blocks, Errno::NOSPC, |blocks| {
            file.write_all_at(&[1; 4096], (blocks as u64 - 1) * 4096)
        });

        let make = |n: u32| {
            let file = client.create(n.to_string())?;
            file.set_xattr("user.a", [0; 4000], XattrMode::Any)
        };
        let refusal = (0..).find_map(|n| make(n).err()).unwrap();
        assert_eq!(Errno::from_io_error(&refusal), Some(Errno::NOSPC));
        (0..50).for_each(|n: u32| client.remove_file(n.to_string()).unwrap());
        make(0).unwrap();
    });
}

fn grep(pattern: &[u8], ignore_case: bool) -> Search<'_> {
    Grep::new(pattern).ignore_case(ignore_case).into()
}

fn patterns_and_vectors() {
    with_client("32M", |client| {
        let run = |search: Search<'_>| client.query("/", search)?.try_for_each(|it| it.map(drop));
        let is_limit = |limit: usize, words: &str, attempt: &dyn Fn(usize) -> io::Result<()>| {
            attempt(limit).unwrap();
            let refusal = attempt(limit + 1).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
            assert!(refusal.to_string().contains(words), "{refusal}");
        };
        is_limit(16 << 10, "limit is 16384", &|len| run(grep(&vec![b'a'; len], false)));
        for (most, ignore_case) in [(1024, false), (64, true)] {
            let classes = |count| format!("(?-u:{})", r"\w".repeat(count));
            is_limit(most, &format!("over {most} classes"), &|count| {
                run(grep(classes(count).as_bytes(), ignore_case))
            });
        }
        let refusal = run(grep(br"\pL{1000}", false)).unwrap_err();
        assert!(refusal.to_string().contains("over 4 MiB"), "{refusal}");
        is_limit(32_768, "1 to 32768", &|len| run(Search::knn(&vec![0.0; len], 1)));
        is_limit(65_536, "1 to 65536", &|k| run(Search::knn(&[0.0], k)));
    });
}

fn lines_that_a_query_prints() {
    with_client("64M", |client| {
        let find = |line: Vec<u8>, pattern: &[u8]| {
            client.write("f", [&line[..], b"\n"].concat()).unwrap();
            match client.query("f", grep(pattern, false)).unwrap().next().unwrap().unwrap() {
                Finding::Line { text, .. } => Ok(text == line),
                Finding::Problem { problem, .. } => Err(problem.kind()),
                other => panic!("{other:?}"),
            }
        };
        let long = [0, 1].map(|more| find(vec![b'a'; (16 << 20) + more], b"aa"));
        assert_eq!(long, [Ok(true), Err(ProblemKind::LongLine)]);
        let line = |len: usize| ["é".as_bytes(), &vec![b' '; len - 3], b"a"].concat();
        let wide = [0, 1].map(|more| find(line((1 << 20) + more), br"\ba"));
        assert_eq!(wide, [Ok(true), Err(ProblemKind::WordBoundary)]);
    });
}

fn locks_of_a_client() {
    with_client("32M", |client| {
        let files: Vec<_> = (0..=1024).map(|n| client.create(n.to_string()).unwrap()).collect();
        let lock = |nth: usize| {
            let at = (nth - 1) as u64 % 16 * 2;
            files[(nth - 1) / 16].lock_range(LockKind::Exclusive, at..=at)
        };
        (1..16_384).for_each(|nth| lock(nth).unwrap());
        is_limit(16_384, Errno::NOLCK, lock);
    });
}

fn the_defaults_for_clients() {
    let sandbox = Sandbox::new();
    let help = sandbox.ok("serve -h").split_whitespace().collect::<Vec<_>>().join(" ");
    for stated in [
        "at once [default: 256]",
        "user [default: 128]",
        "up [default: 4G]",
        "open [default: 262144]",
    ] {
        assert!(help.contains(stated), "{stated}");
    }
}

fn the_path_of_the_socket() {
    let sandbox = Sandbox::new();
    let serve = |len| format!("--device malloc:32M --socket {}", "s".repeat(len));
    let _runtime = sandbox.serve_here(&serve(107));
    sandbox.ok(&format!("stop --socket {}", "s".repeat(107)));
    sandbox.fails(&format!("serve {}", serve(108)), &["107"]);
    sandbox.fails(&format!("status --socket {}", "s".repeat(108)), &["107"]);
}

fn the_size_of_a_configuration_file() {
    let sandbox = Sandbox::new();
    for (len, words) in [(1 << 20, "line 1, key read"), ((1 << 20) + 1, "over 1 MiB")] {
        sandbox.write("csdfs.toml", format!("read = 1\n{}", "#".repeat(len - 9)));
        sandbox.fails("serve --config csdfs.toml", &[words]);
    }
}
