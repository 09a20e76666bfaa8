//! Gives the library the name that `scripts/package-deb` installs it under. A build in a checkout
//! has none, so that programs find it as `libcsdfs.so`.

fn main() {
    println!("cargo::rerun-if-env-changed=CSDFS_SONAME");
    if let Ok(soname) = std::env::var("CSDFS_SONAME") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{soname}");
    }
}
