//! Real programs, on the mount and under `csdfs run`. `scripts/test-programs` installs and runs them.

use testkit::{Mounted, Need, Test, wait_until};

/// A tree with a little of everything, in `../tree`, and `same`, which compares a copy with it.
const TREE: &str = r#"
    cp -a /usr/include/linux ../tree
    (cd ../tree; ln fs.h hard; ln -s fs.h soft; mkfifo pipe; truncate -s 1G sparse; echo end >>sparse
     head -c 20M /dev/urandom >large; chmod 2751 netfilter; setfattr -n user.note -v text large
     touch -d '1965-01-02 03:04:05.678' hard)
    describe() { (cd "$1"; find . -printf '%p %y %m %U %n %T@ %l\n' | sed -E 's/ d ([0-9]+ [0-9]+) [0-9]+/ d \1/' | sort; getfattr -d large); }
    same() {
        diff -r -x pipe -x sparse --no-dereference ../tree "$1"; diff <(describe ../tree) <(describe "$1")
        [[ $(tail -c 4 "$1/sparse") == end && $(stat -c %b "$1/sparse") -lt 100 ]]
    }
"#;

const COPIES: &str = "
    run tar --xattrs --sparse --format=posix -cf tree.tar -C ../tree .
    mkdir untarred; run tar --xattrs -xpf tree.tar -C untarred; same untarred
    run cp -a untarred copied; same copied
    run rsync -aHXS copied/ synced; same synced
    echo more >>../tree/large; run rsync -aHXS --inplace --no-whole-file ../tree/ synced; same synced
    run rm -r untarred copied synced tree.tar; [[ -z $(ls -A) ]]
";

const GIT: &str = "
    export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test GIT_CONFIG_GLOBAL=/dev/null
    rm ../tree/{pipe,sparse}
    (cd ../tree; git init -q; git add .; git commit -qm first
     for n in {1..20}; do echo $n >>fs.h; git commit -qam $n; done)
    run git clone -q --no-hardlinks ../tree clone; cd clone
    for n in {1..20}; do echo $n >>kernel.h; run git commit -qam $n; done
    run git gc -q --aggressive; run git fsck --full --strict
    run git checkout -q HEAD~20; diff -r -x .git --no-dereference ../../tree .
    [[ -z $(run git status --porcelain) && $(git rev-list --all --count) == 41 ]]
";

const MAKE: &str = r#"
    for n in {1..40}; do printf '#include <stdio.h>\nint f%d(void) { return %d; }\n' $n $n >f$n.c; done
    { echo '#include <stdio.h>'; printf 'int f%d(void);\n' {1..40}
      echo "int main(void) { printf(\"%d\", 0 $(printf '+ f%d()' {1..40})); }"; } >main.c
    printf 'sum: main.o libf.a libg.so\n\t$(CC) -o $@ $^ -Wl,-rpath,.\n' >Makefile
    printf 'libf.a: %s\n\tar rcs $@ $^\n' "$(echo f{1..20}.o)" >>Makefile
    printf 'libg.so: %s\n\t$(CC) -shared -o $@ $^\n' "$(echo f{21..40}.o)" >>Makefile
    export TMPDIR=$PWD CFLAGS='-fPIC -g'
    run make -sj4; [[ $(run ./sum) == 820 ]]; run make -q
    sed -i 's/return 7/return 107/' f7.c; run make -sj4; [[ $(run ./sum) == 920 ]]
"#;

const SQLITE: &str = r#"
    for mode in wal delete; do
        run sqlite3 $mode.db "pragma journal_mode=$mode; create table t(who, n, pad); create table c(n); insert into c values(0)"
        writer() {
            { echo .timeout 600000
              for n in {1..500}; do
                  echo "begin immediate; insert into t values($1, $n, randomblob(700)); update c set n = n + 1; commit;"
              done; } | run sqlite3 -bail $mode.db
        }
        writer 1 & first=$!; writer 2; wait $first
        found=$(run sqlite3 $mode.db 'pragma integrity_check; select count(*), sum(n), (select n from c) from t')
        [[ $found == $'ok\n1000|250500|1000' ]]
    done
"#;

const ROCKSDB: &str = "
    run db_bench --db=db --num=60000 --write_buffer_size=1000000 --use_direct_reads=0 \
        --benchmarks=fillseq,overwrite,compact,readrandom >../log 2>&1
    grep -F '(60000 of 60000 found)' ../log
    run ldb --db=db checkconsistency | grep -x OK
    run ldb --db=db dump --count_only | grep -x 'Keys in range: 60000'
";

/// Starts Redis as `$server`, and defines `ask`.
const REDIS_START: &str = r#"
    $RUN redis-server --port 0 --unixsocket "$TMPDIR/redis" --appendonly yes --appendfsync always \
        --save '' --dir . >>../redis.log & server=$!
    trap 'kill -9 $server 2>/dev/null || true' EXIT
    ask() { redis-cli -s "$TMPDIR/redis" "$@"; }
    until [[ $(ask ping 2>/dev/null) == PONG ]]; do kill -0 $server; sleep 0.05; done
"#;

const FIO: &str = "
    for job in psync:randrw sync:write mmap:randwrite libaio:randwrite pvsync2:randwrite; do
        run fio --name=${job%:*} --ioengine=${job%:*} --rw=${job#*:} --size=16M --bsrange=4k-64k --numjobs=2 \
            --fsync=16 --verify=crc32c --verify_fatal=1 --verify_state_save=0 >../log
        [[ $(grep -c 'err= 0' ../log) == 2 ]]
    done
";

const DBENCH: &str = "
    run dbench -t 10 -D . -x 3 >../log 2>&1
    grep '^Throughput' ../log; if grep -E 'ERROR|failed|Failed' ../log | grep -v 'barrier semaphore'; then exit 1; fi
";

/// A program, with the prefix of its commands.
struct Run {
    mounted: Mounted,
    prefix: &'static str,
    /// The calls that took the fast path to runtimes that have been killed.
    preloaded: u64,
}

impl Run {
    fn script(&self, script: &str) -> String {
        format!(
            "set -o pipefail; cd mnt; RUN=\"{}\"; run() {{ $RUN \"$@\"; }}\n{script}",
            self.prefix
        )
    }

    fn shell(&self, script: &str) -> String {
        self.mounted.sandbox.shell(&self.script(script)).success()
    }

    /// Kills the runtime under `writer` once `acknowledged` finds `enough` in its output, and starts
    /// it again. Gives what was acknowledged.
    fn kill_under(
        &mut self,
        writer: &str,
        enough: u64,
        acknowledged: fn(&str) -> Option<u64>,
    ) -> u64 {
        let script = self.script(&format!("exec >../acks 2>&1\n{writer}"));
        let runtime = self.mounted.process.take().unwrap();
        let sandbox = &self.mounted.sandbox;
        sandbox.write("acks", "");
        let so_far = || acknowledged(&String::from_utf8_lossy(&sandbox.read("acks"))).unwrap_or(0);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| sandbox.shell(&script));
            wait_until("enough is acknowledged", || so_far() >= enough || writer.is_finished());
            self.preloaded += self.mounted.count("preloaded_calls");
            runtime.kill();
        });
        let count = so_far();
        assert!(count >= enough, "{}", String::from_utf8_lossy(&sandbox.read("acks")));
        self.mounted.start();
        count
    }

    fn assert_at_least(&self, script: &str, acknowledged: u64) {
        let kept: u64 = self.shell(script).trim().parse().unwrap();
        assert!(kept >= acknowledged, "{kept} of {acknowledged} commits are left");
    }
}

fn last_number(output: &str) -> Option<u64> {
    output.lines().rev().find_map(|line| line.parse().ok())
}

fn sqlite_is_killed(run: &mut Run) {
    for (round, mode) in (1..).zip(["wal", "delete", "wal", "delete"]) {
        let writer = format!(
            "{{ echo 'pragma journal_mode={mode}; pragma synchronous=extra; create table if not exists t(pad);'
                yes 'insert into t values(randomblob(900)); select max(rowid) from t;'; }} | run stdbuf -oL sqlite3 -bail db"
        );
        let acknowledged = run.kill_under(&writer, 1500 * round, last_number);
        let check = "[[ $(run sqlite3 db 'pragma integrity_check') == ok ]]; run sqlite3 db 'select count(*) from t'";
        run.assert_at_least(check, acknowledged);
    }
}

fn rocksdb_is_killed(run: &mut Run) {
    let finished =
        |output: &str| output.rsplit_once("... finished ")?.1.split(' ').next()?.parse().ok();
    for enough in [300, 4000, 9000] {
        let writer = "run db_bench --db=db --benchmarks=fillseq --sync=1 --num=100000000 --write_buffer_size=300000";
        let acknowledged = run.kill_under(writer, enough, finished);
        run.assert_at_least(
            "run ldb --db=db dump --count_only | sed -n 's/Keys in range: //p'",
            acknowledged,
        );
    }
}

fn redis_is_killed(run: &mut Run) {
    for round in 1..=3 {
        // The rewrite forks.
        let writer =
            format!("{REDIS_START} ask -r 200 incr n; ask bgrewriteaof; ask -r 100000000 incr n");
        let acknowledged = run.kill_under(&writer, 3000 * round, last_number);
        run.assert_at_least(
            &format!("{REDIS_START} ask get n; ask shutdown; wait $server"),
            acknowledged,
        );
    }
}

type Program = (&'static str, fn(&mut Run));

pub fn tests() -> Vec<Test> {
    let programs: [Program; 10] = [
        ("copies", |run| drop(run.shell(&[TREE, COPIES].concat()))),
        ("git", |run| drop(run.shell(&[TREE, GIT].concat()))),
        ("make", |run| drop(run.shell(MAKE))),
        ("sqlite", |run| drop(run.shell(SQLITE))),
        ("rocksdb", |run| drop(run.shell(ROCKSDB))),
        ("fio", |run| drop(run.shell(FIO))),
        ("dbench", |run| drop(run.shell(DBENCH))),
        ("sqlite_is_killed", sqlite_is_killed),
        ("rocksdb_is_killed", rocksdb_is_killed),
        ("redis_is_killed", redis_is_killed),
    ];
    let script = Need::Script { name: "test-programs", variable: "CSDFS_PROGRAMS" };
    let both_ways = |(name, program): Program| {
        let mounted = Test::new(format!("programs::{name}_mounted"), move || check(program, ""));
        let preloaded = Test::new(format!("programs::{name}_preloaded"), move || {
            check(program, "$CSDFS run --")
        });
        [mounted.needs(&[script]), preloaded.needs(&[script, Need::FastPath])]
    };
    programs.into_iter().flat_map(both_ways).collect()
}

fn check(program: fn(&mut Run), prefix: &'static str) {
    let mut run = Run { mounted: Mounted::durable("1G"), prefix, preloaded: 0 };
    program(&mut run);
    let preloaded = run.preloaded + run.mounted.count("preloaded_calls");
    assert_eq!(preloaded == 0, prefix.is_empty(), "{preloaded} calls took the fast path");
    run.mounted.stop();
    run.mounted.sandbox.ok("fsck image");
}
