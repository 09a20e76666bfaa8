//! Links SPDK into the `csdfs` command and its tests. A library cannot: linker arguments reach
//! only the targets of the package that gives them.

use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Set by spdk-sys, and only with the feature `spdk`.
    if let Some(path) = env::var_os("DEP_SPDK_LINK_ARGS") {
        let args = fs::read_to_string(path).expect("spdk-sys wrote this file");
        args.lines().for_each(|arg| println!("cargo::rustc-link-arg={arg}"));
    }
}
