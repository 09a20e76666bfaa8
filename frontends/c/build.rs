//! Generates `csdfs.h`, and gives the library the name that `scripts/package-deb` installs it under.
//! A build in a checkout has no such name, so that programs find it as `libcsdfs.so`.

use std::error::Error;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed=CSDFS_SONAME");
    if let Ok(soname) = env::var("CSDFS_SONAME") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{soname}");
    }
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rerun-if-changed=cbindgen.toml");
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("csdfs.h"), header()?)?)
}

fn header() -> Result<String, Box<dyn Error>> {
    let config = cbindgen::Config::from_file("cbindgen.toml")?;
    // Naming the source, and not the crate, spares cbindgen a run of `cargo metadata`.
    let builder = cbindgen::Builder::new().with_config(config.clone()).with_src("src/lib.rs");
    let mut header = Vec::new();
    builder.generate()?.write(&mut header);
    let mut header: String = String::from_utf8(header)?.lines().map(as_enumerator).collect();
    // cbindgen puts a space after each type's name, even where it was renamed to a pointer.
    for pointer in config.export.rename.values().filter(|name| name.ends_with('*')) {
        header = header.replace(&format!("{pointer} "), pointer);
    }
    Ok(header)
}

/// cbindgen writes a constant as a macro, but the released ones are members of unnamed enums.
fn as_enumerator(line: &str) -> String {
    match line.strip_prefix("#define ").and_then(|constant| constant.split_once(' ')) {
        Some((name, value)) => format!("enum {{ {name} = {value} }};\n"),
        None => format!("{line}\n"),
    }
}
