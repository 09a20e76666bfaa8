//! Queries beside a program that writes through the mount.

use testkit::Mounted;

testkit::tests![a_query_sees_a_programs_writes_once_it_has_closed_the_file];

/// The writer is a process that starts no other, since a child's `exec` or exit would close the file.
fn a_query_sees_a_programs_writes_once_it_has_closed_the_file() {
    let script = r"
        printf 'old\nold\n' >f
        mkfifo ../pipe
        $WRITER <../pipe >/dev/null &
        exec 3>../pipe
        echo new >&3
        until grep -q new f; do sleep 0.01; done
        $CSDFS grep . /
        echo new >&3
        exec 3>&-
        wait
        $CSDFS grep . /";
    let (overwrite, truncate) = ("dd of=f bs=4 conv=notrunc status=none", "tee f");
    for (options, writer) in [("", overwrite), ("--mount-page-cache", overwrite), ("", truncate)] {
        let mounted = Mounted::with(&format!("--device malloc:64M {options}"));
        let script = script.replace("$WRITER", writer);
        assert_eq!(mounted.shell(&script), "/f:old\n/f:old\n/f:new\n/f:new\n");
    }
}
