//! Images that earlier releases wrote must open whole. They are never made again: a change that
//! fails these tests breaks its users' devices.
//!
//! `cargo test --test golden -- make DIR`, as root and with etcd, writes a set for a new version
//! or feature.

mod cluster;
mod gateway;
mod make;
mod manifest;
mod objects;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use testkit::{Process, Sandbox, Test};

const IMAGES: [&str; 4] = ["clean", "grown", "rings", "logs"];
/// The devices of two nodes of one cluster.
const NODES: [&str; 2] = ["member", "laggard"];
const SETS: [&str; 1] = ["v1"];
/// Only the devices and the record of a cluster, which remember its epochs.
const EPOCHS: &str = "v1-epochs";
const LOGS: &str = "--pmem logs --log-size 1M";

fn main() -> ExitCode {
    testkit::init!();
    if let [_, command, dir] = &std::env::args().collect::<Vec<_>>()[..]
        && command == "make"
    {
        assert!(testkit::is_root(), "only root can make device nodes");
        std::fs::create_dir(dir).expect("a new directory");
        let dir = Path::new(dir);
        IMAGES.into_iter().for_each(|name| make::image(name, dir));
        make::cluster(dir);
        return testkit::run_all([tests(dir)]);
    }
    let home = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden");
    let sets = SETS.into_iter().map(|set| tests(&home.join(set)));
    testkit::run(sets.chain([cluster::tests_of_epochs(&home.join(EPOCHS)).into()]))
}

fn test(dir: &Path, name: &str, body: impl FnOnce(&Path) + Send + 'static) -> Test {
    let (set, dir) = (dir.file_name().unwrap().display(), dir.to_owned());
    Test::new(format!("{set}::{name}"), move || body(&dir))
}

/// The tests of the set in `dir`.
fn tests(dir: &Path) -> Vec<Test> {
    let opens = |name| {
        test(dir, &format!("{name}_opens_whole"), move |dir| {
            Golden { dir: dir.into(), name }.check()
        })
    };
    IMAGES.into_iter().chain(NODES).map(opens).chain(cluster::tests(dir)).collect()
}

struct Golden {
    dir: PathBuf,
    name: &'static str,
}

impl Golden {
    fn unpack(&self) -> Sandbox {
        let sandbox = Sandbox::new();
        std::fs::copy(self.dir.join(format!("{}.tar.gz", self.name)), sandbox.path("packed"))
            .unwrap();
        sandbox.shell("tar --extract --gzip --touch --file packed").success();
        sandbox
    }

    fn manifest(&self) -> String {
        std::fs::read_to_string(self.dir.join(format!("{}.manifest", self.name))).unwrap()
    }

    /// The lines of the manifest that a runtime does not show, and those that it shows besides.
    fn differences(&self, sandbox: &Sandbox) -> Vec<String> {
        let expected = self.manifest();
        let found = manifest::text(&manifest::read(&sandbox.client(), "/"));
        let [expected, found] =
            [&expected, &found].map(|text| text.lines().collect::<BTreeSet<_>>());
        let lacks = expected.difference(&found).map(|line| format!("lacks {line}"));
        lacks.chain(found.difference(&expected).map(|line| format!("has {line}"))).collect()
    }

    fn check(&self) {
        let sandbox = self.unpack();
        let checked = sandbox.ok("fsck image");
        assert_eq!(
            checked.contains("await recovery"),
            ["rings", "logs", "member"].contains(&self.name)
        );
        assert_eq!(checked.contains("persistent logs"), self.name == "logs");
        let (mut files, is_node) = (0, NODES.contains(&self.name));
        if is_node {
            let refused = self.unpack().spawn("serve --device image").finish();
            assert!(!refused.status.success() && refused.stderr.contains("node of a cluster"));
        }
        let recover = if is_node { "--leave-cluster" } else { LOGS };
        for flags in [&format!("--read-only {LOGS}"), recover, "--mode vanilla"] {
            let runtime = sandbox.serve(&format!("--device image {flags}"));
            assert_eq!(self.differences(&sandbox), [""; 0], "with {flags}");
            files = read_with_the_command(&sandbox);
            sandbox.ok("scrub");
            sandbox.stop(runtime);
        }
        // The orphan is gone, and nothing else.
        assert!(sandbox.ok("fsck image").contains(&format!(" {files} files")));

        let runtime = sandbox.serve("--device image");
        sandbox
            .shell(
                "head -c 3M /dev/urandom > new; $CSDFS put new /new; $CSDFS rm -r /many; $CSDFS gc",
            )
            .success();
        sandbox.assert_holds("/new", "new");
        sandbox.stop(runtime);
        sandbox.ok("fsck image");
        self.check_that_recovery_is_needed();
    }

    /// Without each place that is meant to hold changes, the comparison must miss them.
    fn check_that_recovery_is_needed(&self) {
        let cases: &[_] = match self.name {
            "rings" => &[("staging", "/late/marked"), ("journal", "/journaled/marked")],
            "logs" => &[
                ("logs", "/late/marked"),
                ("logs", manifest::TAIL),
                ("journal", "/journaled/marked"),
            ],
            "member" => &[("journal", "/journaled/marked"), ("staging", "/late/marked")],
            _ => &[],
        };
        for (place, path) in cases {
            let sandbox = self.unpack();
            let image = sandbox.image("image");
            let layout = image.superblock().layout;
            let rings = [("staging", layout.staging), ("journal", layout.journal)];
            for (_, ring) in rings.into_iter().filter(|(name, _)| name == place) {
                image.write(ring.start.offset(), &vec![0; ring.bytes() as usize]);
            }
            let _runtime = sandbox.serve("--device image --read-only --discard-logs");
            let lacks = |line: &String| line.starts_with(&format!("lacks \"{path}\""));
            assert!(self.differences(&sandbox).iter().any(lacks), "{path} is not in the {place}");
        }
    }
}

/// Compares `csdfs cat` with what the manifest was checked against. Gives the number of files.
fn read_with_the_command(sandbox: &Sandbox) -> usize {
    let (client, mut cat) = (sandbox.client(), sandbox.command("cat"));
    let (mut inodes, mut expected) = (BTreeSet::new(), Vec::new());
    for path in manifest::read(&client, "/").into_keys() {
        let found = client.symlink_metadata(&path).unwrap();
        if found.is_file() && inodes.insert(found.ino()) && found.len() <= 1 << 20 {
            expected.extend(client.read(&path).unwrap());
            cat.arg(path);
        }
    }
    assert!(Process::spawn(&mut cat).finish().stdout == expected);
    inodes.len()
}
