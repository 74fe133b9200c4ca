//! Finds libdpdk, compiles the shim against it, and binds the shim's header.

use std::{env, error::Error, path::PathBuf, process};

fn main() {
    if let Err(error) = build() {
        eprintln!("{error}");
        process::exit(1);
    }
}

fn build() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=shim");
    let find_dpdk = |link| {
        let mut search = pkg_config::Config::new();
        search.atleast_version("22.11").statik(false).cargo_metadata(link).env_metadata(true);
        search.probe("libdpdk").map_err(|error| {
            format!(
                "DPDK 22.11 or later was not found. On Debian or Ubuntu:\n    \
                 sudo apt install libdpdk-dev pkg-config libclang-dev\n\
                 For a DPDK built from source, set PKG_CONFIG_PATH.\n{error}"
            )
        })
    };

    let mut shim = cc::Build::new();
    let files = ["eal", "fanout", "faults", "interrupts", "mbuf", "port", "rss"];
    shim.files(files.map(|name| format!("shim/{name}.c")));
    let mut bindings = bindgen::builder().header("shim/shim.h");
    if env::var_os("CARGO_FEATURE_METER_REFERENCE").is_some() {
        shim.file("shim/meter.c");
        bindings = bindings.header("shim/meter.h");
    }
    // DPDK's headers need SSE4.2, as every DPDK does. Its own -march may be the builder's CPU.
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        shim.flag("-march=corei7");
    }
    shim.includes(find_dpdk(false)?.include_paths)
        .flags(["-std=gnu11", "-include", "rte_config.h"])
        .define("_GNU_SOURCE", None)
        .define("ALLOW_EXPERIMENTAL_API", None)
        .opt_level(3)
        .try_compile("weir_shim")?;
    // The linker must see DPDK after the shim that calls it.
    find_dpdk(true)?;

    bindings
        .allowlist_item("(weir|WEIR)_.*")
        .allowlist_function("rte_.*")
        .derive_default(true)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs"))?;
    Ok(())
}
