//! States a second of the search for bugs, on one core.

use std::time::Instant;

use biabduce::{Options, Source};

fn main() {
    let buffer = include_str!("../examples/buffer_and_manager.ccr")
        .replace("thread producer", "thread producer[8]")
        .replace("thread consumer", "thread consumer[8]");
    let counters = "resource r(a, b); init { a := 0; b := 0; }
        thread up[2] { while true { with r when a < 200 { a := a + 1; } } }
        thread across { while true { with r when a > 0 && b < 200 { a := a - 1; b := b + 1; } } }
        thread down { while true { with r when b > 0 { b := b - 1; } } }";
    let programs = [
        ("two counters, 4 threads", counters, 2),
        ("linked queue, up to 4 threads", include_str!("../examples/queue.ccr"), 2),
        ("buffer and manager, up to 16 threads", &buffer, 8),
    ];
    println!("{:<40}{:>12}{:>12}", "program", "states", "a second");
    for (name, text, copies) in programs {
        let mut options = Options::default();
        (options.max_copies, options.max_states) = (Some(copies), Some(300_000));
        let start = Instant::now();
        let report = biabduce::explore(&Source::new("bench.ccr", text), &options);
        let seconds = start.elapsed().as_secs_f64();
        let json: serde_json::Value = serde_json::from_str(&report.to_json()).expect("a report is JSON");
        let states = json["search"]["visited"].as_f64().expect("the programs have no bug");
        println!("{name:<40}{states:>12}{:>12.0}", states / seconds);
    }
}
