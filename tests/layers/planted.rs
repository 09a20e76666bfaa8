//! Small workspaces with planted faults, which prove that each rule can fail.

use std::fs;

use crate::rules;
use crate::workspace::Workspace;

fn workspace(files: &[(&str, &str)]) -> Workspace {
    let top = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = top.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    Workspace::read(top.path())
}

fn manifest(package: &str, rest: &str) -> String {
    format!("[package]\nname = \"{package}\"\nedition = \"2024\"\n{rest}")
}

/// A workspace of the one package `p`.
fn package(sources: &[(&str, &str)]) -> Workspace {
    workspace(&[&[("Cargo.toml", &*manifest("p", "[workspace]"))], sources].concat())
}

/// The circles in a crate whose module `high` imports `low`, with more text in `low` and the root.
fn circles(root: &str, low: &str) -> Vec<String> {
    let high = "use crate::low::Low; pub struct High; pub fn high() {} fn private() {}
        #[macro_export] macro_rules! exported { () => {} } macro_rules! textual { () => {} }";
    let root = format!("#[macro_use] mod high; mod low; {root}");
    let low = format!("pub struct Low; {low}");
    rules::circles(&package(&[("src/lib.rs", &root), ("src/high.rs", high), ("src/low.rs", &low)]))
}

#[test]
fn every_way_of_naming_a_module_closes_a_circle() {
    for (root, low) in [
        ("", "use crate::high::High;"),
        ("", "pub use super::high::High;"),
        ("", "mod inner { use super::super::high; }"),
        ("", "use {std::fmt, crate::{high::{self as other}}};"),
        ("", "use crate::high::*;"),
        ("", "use crate::*; fn f() { high::high() }"),
        ("", "use super::*; mod inner { use super::*; type T = high::High; }"),
        ("", "use crate as top; type T = top::high::High;"),
        ("", "fn f() { use crate::high::High; }"),
        ("", "fn f() -> Vec<crate::high::High> {}"),
        ("", "impl Low { fn f() { <Low as super::high::Trait>::g() } }"),
        ("", "fn f() { assert!(matches!(x, [crate::high::High])); }"),
        ("", "fn f() { vec![S { field: crate::high::High, ..x }]; }"),
        ("", "fn f() { m!(0..crate::high::END); }"),
        ("", "m! { use crate::{low, high::*}; }"),
        ("", "macro_rules! m { () => { $crate::high::high::<u8>() } }"),
        ("", "fn f() { crate::exported!() }"),
        ("", "use crate::exported;"),
        ("", "fn f() { textual!() }"),
        ("", "struct S { #[arg(value_parser = crate::high::high)] field: u8 }"),
        ("", "struct S { #[serde(with = \"crate::high\")] field: u8 }"),
        ("", "#[cfg(any(test, feature = \"x\"))] use crate::high::High;"),
        ("", "#[cfg(not(test))] use crate::high::High;"),
        ("pub use high::High;", "use crate::High;"),
        ("pub(crate) use self::high::{High as Other};", "fn f() { m!(super::Other::new()) }"),
        ("pub use high::*;", "use crate::High;"),
        ("pub use high::High;", "use crate::*; type T = High;"),
        ("pub use high::high;", "use crate::*; fn f() { high() }"),
    ] {
        let faults = circles(root, low);
        assert_eq!(faults.len(), 1, "{root} {low}: {faults:?}");
        assert!(faults[0].contains("high -> low -> high\n"), "{root} {low}: {faults:?}");
    }
}

#[test]
fn what_imports_nothing_closes_no_circle() {
    for (root, low) in [
        ("pub use high::High; pub use low::*;", ""),
        ("", "/// See [`crate::high::High`].\nfn f() {}"),
        ("", "#[cfg(test)] mod tests { use crate::high::High; }"),
        ("", "#[cfg(all(test, unix))] mod tests;"),
        ("", "use other::high::High; use ::high::Too;"),
        ("", "mod high { pub struct Own; } use high::Own; mod inner { use super::high::Own; }"),
        ("", "use crate::*; fn f(high: u8) { m!(high, x.high); }"),
        ("pub use high::High;", "use crate::*; struct High; type T = High;"),
        ("pub use high::*; pub use low::*;", "pub fn private() {} use crate::private as again;"),
        ("pub use std::fmt; fn main() { high::high() }", "use crate::fmt;"),
    ] {
        assert_eq!(circles(root, low), [""; 0], "{root} {low}");
    }
}

#[test]
fn the_root_is_a_module_for_what_it_defines() {
    let faults = circles("pub use high::High; pub struct Shared(High);", "use crate::Shared;");
    assert!(faults[0].contains("(root) -> high -> low -> (root)\n"), "{faults:?}");
}

#[test]
fn a_circle_is_named_with_a_file_for_each_edge() {
    let faults = rules::circles(&package(&[
        (
            "src/main.rs",
            "mod a; #[cfg_attr(windows, path = \"other.rs\")] mod b; #[path = \"elsewhere/file.rs\"] mod c;",
        ),
        ("src/a/mod.rs", "mod deep;"),
        ("src/a/deep.rs", "use crate::b::B;"),
        ("src/other.rs", "type T = crate::c::C;"),
        ("src/b.rs", "mod inner;"),
        ("src/b/inner.rs", ""),
        ("src/elsewhere/file.rs", "use super::a;"),
    ]));
    let expected = "p has an import circle: a -> b -> c -> a
    a -> b: src/a/deep.rs names crate::b::B
    b -> c: src/other.rs names crate::c::C
    c -> a: src/elsewhere/file.rs names super::a";
    assert_eq!(faults, [expected]);
}

#[test]
fn a_layer_may_reach_only_those_below_it() {
    let faults = |source| {
        rules::upward_imports(
            &package(&[("src/lib.rs", source)]),
            "p",
            &["top", "middle", "bottom"],
        )
    };
    let downward = "mod top { use crate::{bottom, middle}; } mod middle {} mod bottom {}";
    assert_eq!(faults(downward), [""; 0]);
    let upward = "mod top {} mod middle {} mod bottom { use crate::middle::M; }";
    assert!(faults(upward)[0].starts_with("p imports upwards: bottom -> middle\n"));
    let roundabout =
        "mod top {} mod middle { use crate::aside; } mod bottom {} mod aside { use crate::top; }";
    assert!(faults(roundabout)[0].starts_with("p imports upwards: middle -> aside -> top\n"));
    assert_eq!(faults("mod top {} mod bottom {}"), ["p has no module middle"]);
}

#[test]
fn independent_packages_may_not_meet_even_through_a_third() {
    let faults = |of_a: &str, of_c: &str, independent: &[&str]| {
        let planted = workspace(&[
            ("Cargo.toml", "[workspace]\nmembers = [\"a\", \"b\", \"c\"]\nresolver = \"3\""),
            ("a/Cargo.toml", &manifest("a", of_a)),
            ("b/Cargo.toml", &manifest("b", "")),
            ("c/Cargo.toml", &manifest("c", of_c)),
            ("a/src/lib.rs", ""),
            ("b/src/lib.rs", ""),
            ("c/src/lib.rs", ""),
        ]);
        rules::dependencies_among(&planted, independent)
    };
    let on_b = "[dependencies]\nrenamed = { package = \"b\", path = \"../b\", optional = true }";
    let on_c = "[dependencies]\nc.path = \"../c\"";
    assert_eq!(faults(on_c, "", &["a", "b"]), [""; 0]);
    assert_eq!(
        faults(on_b, "", &["a", "b"]),
        ["forbidden dependency: a -> b\n    a -> b: a/Cargo.toml"]
    );
    assert!(faults(on_c, on_b, &["a", "b"])[0].contains("a -> c -> b\n"));
    assert_eq!(faults("", "", &["a", "gone"]), ["there is no package gone"]);
}
