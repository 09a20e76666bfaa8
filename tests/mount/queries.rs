//! Queries beside a program that writes through the mount.

use crate::fixture::Mounted;
use crate::trials;

trials![a_query_sees_a_programs_writes_once_it_has_closed_the_file];

/// The writer is a process that starts no other, since a child's `exec` or exit would close the file.
fn a_query_sees_a_programs_writes_once_it_has_closed_the_file() {
    let script = r"
        printf 'old\nold\n' >f
        mkfifo ../pipe
        dd if=../pipe of=f bs=4 $CONVERSION status=none &
        exec 3>../pipe
        echo new >&3
        until grep -q new f; do sleep 0.01; done
        $CSDFS grep . /
        echo new >&3
        exec 3>&-
        wait
        $CSDFS grep . /";
    // Without a conversion, dd opens the file with O_TRUNC.
    for (options, conversion) in
        [("", "conv=notrunc"), ("--mount-page-cache", "conv=notrunc"), ("", "")]
    {
        let mounted = Mounted::with(&format!("--device malloc:64M {options}"));
        let script = script.replace("$CONVERSION", conversion);
        assert_eq!(mounted.shell(&script), "/f:old\n/f:old\n/f:new\n/f:new\n");
    }
}
