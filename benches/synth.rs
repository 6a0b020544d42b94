//! `biabduce synth` as a whole process: wall time and peak memory.
//!
//! `cargo bench --bench synth -- [FILE…]` measures the given programs, or else the paper's and the large ones.

#[path = "../tests/support/large.rs"]
mod large;

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use large::{FAMILIES, Family};

const BINARY: &str = env!("CARGO_BIN_EXE_biabduce");

fn main() {
    println!("{:<32}{:>12}{:>12}", "program", "median ms", "peak MB");
    let files: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    files.iter().for_each(|file| measure(file.rsplit('/').next().unwrap_or(file), Path::new(file)));
    if !files.is_empty() {
        return;
    }
    for name in ["buffer", "buffer_no_transfer", "memory_manager", "buffer_and_manager", "queue"] {
        measure(name, &Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("examples/{name}.ccr")));
    }
    for family in FAMILIES {
        let size = if matches!(family, Family::Calls | Family::Queues) { 100 } else { 1000 };
        for size in [size / 10, size, size * 10] {
            let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("large.ccr");
            std::fs::write(&path, family.program(size)).expect("the target directory is writable");
            measure(&format!("{family:?} {size}").to_lowercase(), &path);
        }
    }
}

fn measure(name: &str, path: &Path) {
    let (start, mut times) = (Instant::now(), Vec::new());
    while times.len() < 3 || times.len() < 200 && start.elapsed() < Duration::from_secs(1) {
        let before = Instant::now();
        let status =
            Command::new(BINARY).arg("synth").arg(path).stdout(Stdio::null()).stderr(Stdio::null()).status();
        times.push(before.elapsed());
        assert!(status.is_ok_and(|status| status.code() != Some(3)), "{name} has no answer");
    }
    times.sort();
    let memory =
        peak_kilobytes(path).map_or("?".to_owned(), |kilobytes| format!("{:.1}", kilobytes / 1000.0));
    println!("{name:<32}{:>12.1}{memory:>12}", times[times.len() / 2].as_secs_f64() * 1000.0);
}

/// Needs GNU time.
fn peak_kilobytes(path: &Path) -> Option<f64> {
    let output = Command::new("/usr/bin/time")
        .args(["-f", "%M", BINARY, "synth"])
        .arg(path)
        .stdout(Stdio::null())
        .output()
        .ok()?;
    String::from_utf8_lossy(&output.stderr).lines().last()?.parse().ok()
}
