//! The commands as whole processes: wall time and peak memory.
//!
//! `cargo bench --bench commands -- COMMAND [FILE…]` measures the given programs, or else the usual ones.
//! `deadlocks` stands for `synth --deny-deadlocks`. For `refine`, the source of `NAME.ccr` is `NAME.source.ccr`.

#[path = "../tests/support/large.rs"]
mod large;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use biabduce::Options;
use itertools::Itertools;
use large::{FAMILIES, Family};

const BINARY: &str = env!("CARGO_BIN_EXE_biabduce");
const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn main() {
    let arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect_vec();
    println!("{:<40}{:>8}{:>12}{:>12}", "", "exit", "median ms", "peak MB");
    match arguments.split_first() {
        None => ["synth", "deadlocks", "rg", "refine", "lin", "bounds"]
            .into_iter()
            .for_each(|command| measure_all(command, usual(command))),
        Some((command, [])) => measure_all(command, usual(command)),
        Some((command, files)) => measure_all(command, files.iter().map(PathBuf::from).collect()),
    }
}

fn usual(command: &str) -> Vec<PathBuf> {
    let examples = |names: &str| {
        names.split(' ').map(|name| Path::new(ROOT).join(format!("examples/{name}.ccr"))).collect_vec()
    };
    let folder = |name: &str| {
        let entries =
            Path::new(ROOT).join("tests/programs").join(name).read_dir().expect("the tests are there");
        entries.flatten().map(|entry| entry.path()).sorted().collect_vec()
    };
    let generated = |name: String, text: String| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name + ".ccr");
        std::fs::write(&path, text).expect("the target directory is writable");
        path
    };
    let sizes = |family: Family| {
        let size = if matches!(family, Family::Calls | Family::Queues) { 100 } else { 1000 };
        [size, size * 10]
            .map(|size| generated(format!("{family:?}_{size}").to_lowercase(), family.program(size)))
    };
    match command {
        "synth" => [
            examples("buffer buffer_no_transfer memory_manager buffer_and_manager queue"),
            examples("job_stack deque tree_handoff"),
            folder("structures"),
            examples("bounded_stack bank"),
            ["3", "1000000"]
                .map(|capacity| {
                    generated(
                        format!("bounded_stack_{capacity}"),
                        include_str!("../examples/bounded_stack.ccr").replace("100", capacity),
                    )
                })
                .into(),
            folder("counting"),
            examples("readers_and_writers reference_count no_lost_update"),
            ["3", "1000"]
                .map(|copies| {
                    generated(
                        format!("reference_count_{copies}"),
                        include_str!("../examples/reference_count.ccr").replace('3', copies),
                    )
                })
                .into(),
            folder("sharing"),
            examples("monitor scatter_gather thread_pool arc striped_cache"),
            folder("primitives"),
            FAMILIES.map(sizes).concat(),
        ]
        .concat(),
        "rg" => [
            examples("ready_flag peterson spinlock"),
            vec![generated("ring_100".to_owned(), large::ring(100))],
        ]
        .concat(),
        "deadlocks" => [examples("opposite_orders writers_first"), folder("deadlock")].concat(),
        "refine" => folder("refine"),
        "bounds" => examples(
            "treiber michael_scott dglm dcas_stack elimination_stack atomic_reference priority_queue ttas_lock",
        ),
        _ => examples("treiber michael_scott dglm two_lock_queue"),
    }
}

fn measure_all(command: &str, paths: Vec<PathBuf>) {
    for path in paths.iter().filter(|path| !path.to_string_lossy().ends_with(".source.ccr")) {
        let name = format!("{command} {}", path.file_stem().unwrap_or_default().display());
        let source = (command == "refine").then(|| path.with_extension("source.ccr"));
        let words: &[&str] = if command == "deadlocks" { &["synth", "--deny-deadlocks"] } else { &[command] };
        let process = |program: &str, before: &[&str]| {
            let mut process = Command::new(program);
            process.args(before).args(words).arg(path).args(&source).stdout(Stdio::null());
            process.output().ok()
        };
        let status = process(BINARY, &[]).and_then(|output| output.status.code()).expect("it runs");
        // This needs GNU time.
        let report =
            process("/usr/bin/time", &["-f", "%M", BINARY]).map(|output| output.stderr).unwrap_or_default();
        let kilobytes = String::from_utf8_lossy(&report).lines().last().and_then(|line| line.parse().ok());
        println!(
            "{name:<40}{status:>8}{:>12.2}{:>12.1}",
            median(|| drop(process(BINARY, &[]))),
            kilobytes.unwrap_or(f64::NAN) / 1000.0
        );
        // Starting a process takes longer than these analyses.
        if command == "rg" {
            let source = biabduce::read_file(path).expect("the file is there");
            println!(
                "{:<48}{:>12.2}",
                "  as a call of the library",
                median(|| drop(biabduce::rg(&source, &Options::default())))
            );
        }
    }
}

/// In milliseconds, of at least three runs.
fn median(run: impl Fn()) -> f64 {
    let (start, mut times) = (Instant::now(), Vec::new());
    while times.len() < 3 || times.len() < 200 && start.elapsed() < Duration::from_secs(1) {
        let before = Instant::now();
        run();
        times.push(before.elapsed());
    }
    times.sort();
    times[times.len() / 2].as_secs_f64() * 1000.0
}
