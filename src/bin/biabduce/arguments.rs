//! The commands and options of the binary.

use std::path::PathBuf;
use std::time::Duration;

use biabduce::{Domain, Forget, Interference, Options, Spec, Transform};
use clap::builder::PossibleValuesParser;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum, value_parser};

use crate::examples::EXAMPLES;

const EXIT_STATUS: &str = "Exit status: 0 verified or valid, 1 bug or invalid, 2 bad input, 3 unknown.";

/// Writes the separation-logic proof of a concurrent program, or shows its bug.
#[derive(Parser)]
#[command(name = "biabduce", version, max_term_width = 100, after_help = format!("Example:\n  biabduce example buffer | biabduce synth -\n\n{EXIT_STATUS}"))]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,

    /// How to write results
    #[arg(long, global = true, value_enum, default_value_t = Format::Text, help_heading = "Common options")]
    pub format: Format,

    /// Write formulas in ASCII, as `x |-> _ * list(y)`
    #[arg(long, global = true, help_heading = "Common options")]
    pub ascii: bool,

    /// When to use colour; `auto` respects NO_COLOR
    #[arg(long, global = true, value_enum, value_name = "WHEN", default_value_t = Color::Auto, help_heading = "Common options")]
    pub color: Color,

    /// Answer `unknown` after this long on one input; 0 means no limit
    #[arg(long, global = true, value_name = "SECONDS", default_value = "60", value_parser = seconds, help_heading = "Common options")]
    timeout: Duration,
}

#[derive(Subcommand)]
pub enum Command {
    /// Infer the invariants and specs that prove a program memory safe and race free
    #[command(after_help = "Example:\n  biabduce example buffer | biabduce synth --explain -")]
    Synth {
        /// Programs (.ccr, or Smallfoot's .sf); `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Tell round by round which need forces each part of the proof
        #[arg(long)]
        explain: bool,
        /// Print the program with the assertion between each two statements
        #[arg(long)]
        outline: bool,
        /// Print only the program, with its annotations filled in
        #[arg(long, conflicts_with_all = ["explain", "outline"])]
        annotate: bool,
        /// Make a leak a fault
        #[arg(long)]
        deny_leaks: bool,
        /// Make a deadlock a fault
        #[arg(long)]
        deny_deadlocks: bool,
        /// Discard written annotations and infer them again
        #[arg(long, value_enum, value_name = "WHAT")]
        forget: Option<Forgotten>,
    },
    /// Check the annotations that are written in a program
    #[command(
        after_help = "Example:\n  biabduce example queue | biabduce synth --annotate - | biabduce check -"
    )]
    Check {
        /// Programs (.ccr, or Smallfoot's .sf); `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Print the program with the assertion between each two statements
        #[arg(long)]
        outline: bool,
        /// Make a leak a fault
        #[arg(long)]
        deny_leaks: bool,
        /// Make a deadlock a fault
        #[arg(long)]
        deny_deadlocks: bool,
    },
    /// Search the interleavings of a program for a bug
    #[command(after_help = "Example:\n  biabduce example check_then_act | biabduce explore --max-copies 3 -")]
    Explore {
        /// Programs (.ccr, or Smallfoot's .sf); `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Do not count races as faults
        #[arg(long)]
        allow_races: bool,
        /// Make a leak a fault
        #[arg(long)]
        deny_leaks: bool,
        /// Make a deadlock a fault
        #[arg(long)]
        deny_deadlocks: bool,
        /// Run at most this many copies of a thread [default: all of `t[n]`; 6 of `t[*]`, or more if that is quick]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64))]
        max_copies: Option<u32>,
        /// Follow no schedule for more than this many steps
        #[arg(long, value_name = "N")]
        max_steps: Option<usize>,
        /// Stop at this many states [default: about ten seconds of work]
        #[arg(long, value_name = "N")]
        max_states: Option<usize>,
        /// Stop when the states take this much memory
        #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = value_parser!(u16).range(1..=3800))]
        max_memory: u16,
    },
    /// Infer rely and guarantee conditions that prove the assertions of a program that races
    #[command(after_help = "Example:\n  biabduce example peterson | biabduce rg -")]
    Rg {
        /// Programs without a heap; `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// How to describe states [default: each in turn]
        #[arg(long, value_enum)]
        domain: Option<StateKind>,
        /// How to describe what threads do to each other [default: each in turn]
        #[arg(long, value_enum)]
        interference: Option<InterferenceKind>,
        /// With `writes`: make each rely transitive, and stabilise in one step
        #[arg(long)]
        transitive: bool,
        /// With `writes`: be exact about steps that write up to N variables [default: all]
        #[arg(long, value_name = "N")]
        precision: Option<usize>,
    },
    /// Prove that every sequence of visible states of one program is one of another; needs Z3
    #[command(
        after_help = "Example:\n  biabduce example gcd_atomic > atomic.ccr\n  biabduce example gcd | biabduce refine - atomic.ccr"
    )]
    Refine {
        /// The program to be justified, without a heap; `-` is standard input
        target: PathBuf,
        /// The program that says what is allowed
        source: PathBuf,
        /// How their globals are related, as in `target.x = source.y + 1` [default: those of one name are equal]
        #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
        relate: Option<String>,
    },
    /// Prove that a heap program that races is memory safe, for any number of threads
    #[command(after_help = "Example:\n  biabduce example treiber | biabduce shape -")]
    Shape {
        /// Programs without `dispose`; `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// What a thread knows of the one that takes a step
        #[arg(long, value_enum, default_value_t = TransformerKind::Refined)]
        transformer: TransformerKind,
    },
    /// Prove that a stack or a queue is linearizable, for any number of threads
    #[command(after_help = "Example:\n  biabduce example michael_scott | biabduce lin --spec queue -")]
    Lin {
        /// Programs with two `op`s and without `dispose`; `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// What it should behave as [default: by the names of its operations]
        #[arg(long, value_enum)]
        spec: Option<SpecKind>,
    },
    /// Bound how often each operation can retry, when N threads each make one call
    #[command(after_help = "Example:\n  biabduce example treiber | biabduce bounds -")]
    Bounds {
        /// Programs with `op`s and without `dispose`; `-` is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Decide an entailment, or answer SL-COMP's SMT-LIB scripts
    #[command(after_help = "Example:\n  biabduce prove 'x |-> y * list(y) |- list(x)'")]
    Prove {
        /// `A |- B`, or a .smt2 file; `-` is standard input
        #[arg(required = true, value_name = "ENTAILMENT|FILE")]
        inputs: Vec<PathBuf>,
    },
    /// Find what the left side of an entailment lacks, and what it has to spare
    #[command(after_help = "Example:\n  biabduce abduce 'x |-> nil |- list(x) * list(y)'")]
    Abduce {
        /// `A |- B`; `-` is standard input
        #[arg(required = true, value_name = "ENTAILMENT")]
        inputs: Vec<PathBuf>,
    },
    /// List the bundled examples, or print one
    #[command(after_help = "Example:\n  biabduce example buffer | biabduce synth -")]
    Example {
        /// The example to print
        #[arg(value_parser = PossibleValuesParser::new(EXAMPLES.iter().map(|example| example.name)), hide_possible_values = true)]
        name: Option<String>,
    },
    /// Print a script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  biabduce completions bash > ~/.local/share/bash-completion/completions/biabduce"
    )]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
    /// From `synth`, `check` and `explore`: one page, with a run to step through
    Html,
    /// The automata of `rg`, for Graphviz
    Dot,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Color {
    Auto,
    Always,
    Never,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Forgotten {
    /// Resource and loop invariants
    Invariants,
    /// Contracts and thread preconditions too
    All,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StateKind {
    /// The variables that have one value
    Const,
    /// Unions of those
    Powerset,
    /// Unions of boxes of intervals
    Boxes,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum InterferenceKind {
    /// When each variable may be written
    Writes,
    /// Each assignment, and when it can run
    Transitions,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum TransformerKind {
    /// Nothing
    Basic,
    /// That it satisfies the invariant too
    Refined,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum SpecKind {
    /// push(v) and pop()
    Stack,
    /// enqueue(v) and dequeue()
    Queue,
}

fn seconds(text: &str) -> Result<Duration, String> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or_else(|| "expected a number of seconds, such as 10 or 0.5".to_owned())
}

impl Arguments {
    /// The arguments of this process. Exits with status 2 if they make no sense.
    pub fn of_process() -> Arguments {
        let arguments = Arguments::parse();
        if let Some(message) = arguments.conflict() {
            Arguments::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
        arguments
    }

    pub fn completions(shell: clap_complete::Shell) -> String {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "biabduce", &mut script);
        String::from_utf8_lossy(&script).into_owned()
    }

    fn conflict(&self) -> Option<&'static str> {
        let pages = match &self.command {
            Command::Synth { files, annotate: false, .. }
            | Command::Check { files, .. }
            | Command::Explore { files, .. } => files.len(),
            _ => 0,
        };
        match self.command {
            _ if self.format == Format::Html && pages != 1 => Some(
                "`--format html` writes the page of one program: give `synth`, `check` or `explore` a single file, without `--annotate`",
            ),
            Command::Rg {
                interference: Some(InterferenceKind::Transitions), transitive, precision, ..
            } if transitive || precision.is_some() => {
                Some("`--transitive` and `--precision` belong to `--interference writes`")
            }
            Command::Rg { .. } => None,
            Command::Refine { ref target, ref source, .. }
                if target == source && target.as_os_str() == "-" =>
            {
                Some("only one of the two programs can be standard input")
            }
            _ => (self.format == Format::Dot)
                .then_some("`--format dot` draws the automata of `rg`, and no other command has any"),
        }
    }

    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.timeout = Some(self.timeout).filter(|timeout| !timeout.is_zero());
        (options.page, options.drawing) = (self.format == Format::Html, self.format == Format::Dot);
        if let Command::Synth { deny_deadlocks, .. }
        | Command::Check { deny_deadlocks, .. }
        | Command::Explore { deny_deadlocks, .. } = self.command
        {
            options.deny_deadlocks = deny_deadlocks;
        }
        match self.command {
            Command::Synth { explain, outline, annotate, deny_leaks, forget, .. } => {
                (options.explain, options.outline, options.annotate, options.deny_leaks) =
                    (explain, outline, annotate, deny_leaks);
                options.forget = forget.map(|what| match what {
                    Forgotten::Invariants => Forget::Invariants,
                    Forgotten::All => Forget::All,
                });
            }
            Command::Check { outline, deny_leaks, .. } => {
                (options.outline, options.deny_leaks) = (outline, deny_leaks)
            }
            Command::Explore {
                allow_races,
                deny_leaks,
                max_copies,
                max_steps,
                max_states,
                max_memory,
                ..
            } => {
                (options.allow_races, options.deny_leaks) = (allow_races, deny_leaks);
                (options.max_copies, options.max_steps, options.max_states, options.max_memory) =
                    (max_copies, max_steps, max_states, max_memory.into());
            }
            Command::Rg { domain, interference, transitive, precision, .. } => {
                (options.transitive, options.precision) = (transitive, precision);
                options.domain = domain.map(|kind| match kind {
                    StateKind::Const => Domain::Const,
                    StateKind::Powerset => Domain::Powerset,
                    StateKind::Boxes => Domain::Boxes,
                });
                options.interference = interference.map(|kind| match kind {
                    InterferenceKind::Writes => Interference::Writes,
                    InterferenceKind::Transitions => Interference::Transitions,
                });
            }
            Command::Refine { ref relate, .. } => options.relate = relate.clone(),
            Command::Shape { transformer, .. } => {
                options.transformer = match transformer {
                    TransformerKind::Basic => Transform::Basic,
                    TransformerKind::Refined => Transform::Refined,
                }
            }
            Command::Lin { spec, .. } => {
                options.spec = spec.map(|kind| match kind {
                    SpecKind::Stack => Spec::Stack,
                    SpecKind::Queue => Spec::Queue,
                })
            }
            Command::Bounds { .. }
            | Command::Prove { .. }
            | Command::Abduce { .. }
            | Command::Example { .. }
            | Command::Completions { .. } => {}
        }
        options
    }
}
