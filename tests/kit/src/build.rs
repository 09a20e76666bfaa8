//! The build of `csdfs` that is under test. Cargo describes it only to the test binaries, so each
//! passes that on.

use std::sync::OnceLock;

static BUILD: OnceLock<Build> = OnceLock::new();

pub struct Build {
    /// The path of the `csdfs` command.
    pub command: &'static str,
    pub has_spdk: bool,
}

/// Tells the kit which build to test. It is the first statement of `main`.
#[macro_export]
macro_rules! init {
    () => {
        $crate::Build { command: env!("CARGO_BIN_EXE_csdfs"), has_spdk: cfg!(feature = "spdk") }
            .register()
    };
}

impl Build {
    pub fn register(self) {
        assert!(BUILD.set(self).is_ok(), "testkit::init!() was called twice");
    }

    pub(crate) fn get() -> &'static Build {
        BUILD.get().expect("main calls testkit::init!() first")
    }
}
