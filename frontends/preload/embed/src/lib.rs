//! Embeds a dependency's shared library, which stable Cargo has no setting for. It imports no
//! other crate.
//!
//! For a dependency that is both a `cdylib` and an `rlib`, one run of the compiler writes the two
//! files side by side, and the second is named on the command line of each dependent. So the library
//! is found wherever the source came from and whatever the target is, and nothing is built twice.
#![forbid(unsafe_code)]

use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;
use std::{env, fs};

use proc_macro::TokenStream;

/// `shared_library!(name)` is a `(&[u8], u64)`: the `cdylib` of the crate `name`, and a hash of it.
/// It is empty where the code is only checked, or the target has no shared libraries. The crate
/// itself is not linked.
#[proc_macro]
pub fn shared_library(name: TokenStream) -> TokenStream {
    let code = expand(&name.to_string()).unwrap_or_else(|| "(&[], 0)".into());
    code.parse().expect("the expansion is an expression")
}

fn expand(name: &str) -> Option<String> {
    let (path, mut hasher) = (rlib(name)?.with_extension("so"), DefaultHasher::new());
    hasher.write(&fs::read(&path).ok()?);
    Some(format!("(include_bytes!({path:?}), {})", hasher.finish()))
}

fn rlib(name: &str) -> Option<PathBuf> {
    // Cargo passes a long command line in a file.
    let arguments = env::args().flat_map(|argument| match argument.strip_prefix('@') {
        Some(file) => {
            fs::read_to_string(file).unwrap_or_default().lines().map(Into::into).collect()
        }
        None => vec![argument],
    });
    arguments
        .filter_map(|argument| Some(PathBuf::from(argument.strip_prefix(name)?.strip_prefix('=')?)))
        .find(|path| path.extension().is_some_and(|extension| extension == "rlib"))
}
