//! Finds SPDK, generates the bindings and works out how a binary links it.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "spdk")]
    if let Err(problem) = installed::bind() {
        println!("cargo::error={problem}");
    }
}

#[cfg(feature = "spdk")]
mod installed {
    use std::path::{Path, PathBuf};
    use std::{env, fs, panic};

    /// There is no `spdk.pc`. The last of these names the system's libraries.
    const PACKAGES: [&str; 7] = [
        "spdk_event",
        "spdk_event_bdev",
        "spdk_event_nvmf",
        "spdk_bdev_modules",
        "spdk_sock_modules",
        "spdk_env_dpdk",
        "spdk_syslibs",
    ];

    const FUNCTIONS: &str = "spdk_(app|bdev|env|io_device|iobuf|json_write|log|mem|rpc)_.*|\
        spdk_jsonrpc_(begin_result|end_result|send_error_response)|\
        spdk_subsystem_exists|\
        spdk_nvmf_(get_first_tgt|subsystem_(get_first|get_next|get_nqn|is_discovery))|\
        spdk_(poller|thread)_.*|spdk_(get|put)_io_channel|spdk_get_thread|spdk_zmalloc|spdk_free|\
        spdk_vtophys|rte_.*|atexit|_exit|fopencookie|vsnprintf|syscall";

    pub fn bind() -> Result<(), String> {
        let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
        let libraries = PACKAGES.into_iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let (bindings, args) = (out.join("bindings.rs"), out.join("link-args"));
        fs::write(bindings, generate(&libraries[0].include_paths)?)
            .and_then(|()| fs::write(&args, link_args(&libraries).join("\n")))
            .map_err(|error| format!("cannot write in {}: {error}", out.display()))?;
        println!("cargo::metadata=link_args={}", args.display());
        Ok(())
    }

    fn find(package: &str) -> Result<pkg_config::Library, String> {
        let mut config = pkg_config::Config::new();
        config.cargo_metadata(false).env_metadata(true).probe(package).map_err(|error| {
            let cause = match error {
                pkg_config::Error::Command { .. } => "pkg-config is not installed".into(),
                _ => format!("pkg-config does not find {package}"),
            };
            format!(
                "the feature `spdk` needs SPDK v26.01, but {cause}. Install SPDK \
                 (https://spdk.io/doc/getting_started.html) and add its lib/pkgconfig to \
                 PKG_CONFIG_PATH, or build without the feature"
            )
        })
    }

    fn generate(includes: &[PathBuf]) -> Result<String, String> {
        // bindgen panics if it cannot load libclang.
        panic::catch_unwind(bindgen::clang_version)
            .map_err(|_| "the feature `spdk` needs libclang: install it (Debian: libclang-dev)")?;
        let bindings = bindgen::builder()
            .header("wrapper.h")
            .clang_arg("-D_GNU_SOURCE")
            .clang_args(includes.iter().map(|path| format!("-I{}", path.display())))
            .allowlist_function(FUNCTIONS)
            .allowlist_type("spdk_nvme_(generic_command_status_code|status_code_type)")
            .allowlist_type("spdk_thread_poller_rc")
            .allowlist_var("SPDK_MALLOC_DMA|SPDK_ENV_NUMA_ID_ANY|SPDK_RPC_(STARTUP|RUNTIME)")
            .allowlist_var("__NR_get_mempolicy")
            // Rust has no layout that is both packed and aligned, and bindgen gets the size of
            // some bit fields wrong. The assertions that it generates check all the rest.
            .opaque_type("spdk_nvme_(ctrlr_data|sgl_descriptor|cdata_.*|cmd_cdw1[0-3]|feat_.*)")
            .opaque_type("spdk_bdev_ext_io_opts")
            .prepend_enum_name(false)
            .derive_debug(false)
            .derive_default(true)
            .generate_comments(false)
            .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
            .generate()
            .map_err(|error| format!("cannot read SPDK's headers: {error}").replace('\n', " "))?;
        Ok(bindings.to_string())
    }

    fn link_args(libraries: &[pkg_config::Library]) -> Vec<String> {
        let (system, spdk) = libraries.split_last().expect("PACKAGES is not empty");
        let directories = distinct(libraries.iter().flat_map(|library| &library.link_paths));
        let locate = |file: &Path| {
            let mut candidates = directories.iter().map(|directory| directory.join(file));
            candidates.find(|path| path.exists()).map(|path| path.display().to_string())
        };

        let mut args: Vec<_> = directories.iter().map(|d| format!("-L{}", d.display())).collect();
        args.push("-Wl,--push-state,--whole-archive,--no-as-needed".into());
        for name in distinct(spdk.iter().flat_map(|library| &library.libs)) {
            // A distribution's DPDK may come only as shared libraries.
            args.push(locate(format!("lib{name}.a").as_ref()).unwrap_or(format!("-l{name}")));
        }
        args.push("-Wl,--pop-state".into());
        // ISA-L is named by its place in SPDK's build tree, which may be gone by now.
        for file in &system.link_files {
            let installed = file.file_name().and_then(|name| locate(name.as_ref()));
            args.push(installed.unwrap_or(file.display().to_string()));
        }
        // These arguments follow rustc's own, so the C runtime has to be named again.
        let names = system.libs.iter().map(String::as_str).chain(["pthread", "c", "gcc"]);
        args.extend(names.map(|name| format!("-l{name}")));
        args
    }

    fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
        items.fold(Vec::new(), |mut seen, item| {
            if !seen.contains(&item) {
                seen.push(item);
            }
            seen
        })
    }
}
