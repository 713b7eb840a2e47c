//! With the feature `kernel`, compiles the eBPF program. `CLANG` names another compiler than `clang`.

use std::env;
use std::process::Command;

const SOURCE: &str = "src/transport/kernel/forward.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_KERNEL").is_none() {
        return;
    }
    let variable = |name| env::var(name).unwrap_or_default();
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if variable("CARGO_CFG_TARGET_ENDIAN") == "big" {
        "bpfeb"
    } else {
        "bpfel"
    };
    let output = Command::new(&clang)
        .args([
            "-target",
            target,
            "-mcpu=v3",
            "-O2",
            "-g",
            "-ffreestanding",
            "-Wall",
            "-Wextra",
            "-Werror",
        ])
        .args([
            "-fdebug-compilation-dir=.",
            "-c",
            SOURCE,
            "-o",
            &format!("{}/forward.bpf.o", variable("OUT_DIR")),
        ])
        .output();
    match output {
        Ok(output) if output.status.success() => {}
        Ok(output) => panic!(
            "{clang} failed:\n{}",
            String::from_utf8_lossy(&output.stderr)
        ),
        Err(cause) => {
            panic!("the feature `kernel` needs clang, and {clang} cannot be run: {cause}")
        }
    }
}
