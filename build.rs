//! Finds the commit for `--version`. With the feature `kernel`, it also compiles the eBPF program.
//!
//! `MCPTT_RELAY_COMMIT` names the commit where there is no checkout, and `CLANG` another compiler.

use std::env;
use std::fs;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "src/transport/kernel/forward.bpf.c";

fn main() {
    println!("cargo::rerun-if-env-changed=MCPTT_RELAY_COMMIT");
    let commit = env::var("MCPTT_RELAY_COMMIT")
        .ok()
        .or_else(commit_of_package)
        .or_else(commit_of_checkout);
    let commit: String = commit
        .unwrap_or_default()
        .chars()
        .take_while(char::is_ascii_hexdigit)
        .take(7)
        .collect();
    let commit = if commit.is_empty() {
        "unknown commit"
    } else {
        &commit
    };
    println!("cargo::rustc-env=MCPTT_RELAY_COMMIT={commit}");

    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_KERNEL").is_some() {
        compile_for_the_kernel();
    }
}

/// `cargo package` leaves it in this file.
fn commit_of_package() -> Option<String> {
    let text = fs::read_to_string(".cargo_vcs_info.json").ok()?;
    let (_, rest) = text.split_once("\"sha1\":")?;
    Some(rest.trim_start_matches([' ', '"']).into())
}

fn commit_of_checkout() -> Option<String> {
    // Without this, git would find any repository that the source has been unpacked in.
    if !Path::new(".git").exists() {
        return None;
    }
    let git = |arguments: &[&str]| {
        let output = Command::new("git")
            .arg("rev-parse")
            .args(arguments)
            .output()
            .ok()?;
        output
            .status
            .success()
            .then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
    };
    // That log grows whenever HEAD moves. It is watched for releases only, so that a commit does not
    // make a developer build everything again.
    let log = git(&["--git-path", "logs/HEAD"])?;
    if env::var("PROFILE").is_ok_and(|profile| profile == "release") && Path::new(&log).exists() {
        println!("cargo::rerun-if-changed={log}");
    }
    git(&["HEAD"])
}

fn compile_for_the_kernel() {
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
            // Version 3 has registers of 32 bits, which clang would spill to the stack in narrow writes.
            "-mcpu=v2",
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
