//! What becomes of a file that an ordinary user replaces, and cannot give back to its owner.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use testkit::{NOBODY, Need, Sandbox};

testkit::tests![
    a_groups_rights_pass_to_no_other_group;
    all need [Need::Root]
];

fn a_groups_rights_pass_to_no_other_group() {
    let sandbox = Sandbox::unprivileged();
    let _runtime = sandbox.serve("--device malloc:32M");
    let root = sandbox.client();
    for (name, group, mode) in [("ours", NOBODY, 0o100664), ("theirs", 1234, 0o100604)] {
        root.create(name).unwrap().set_permissions(Permissions::from_mode(0o664)).unwrap();
        root.chown(name, Some(0), Some(group)).unwrap();
        sandbox.shell(&format!("echo new | $CSDFS put - /{name}")).success();
        let new = sandbox.client().symlink_metadata(name).unwrap();
        assert_eq!((new.uid(), new.gid(), new.mode()), (NOBODY, NOBODY, mode), "{name}");
    }
}
