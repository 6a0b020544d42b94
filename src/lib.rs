//! Writes the proof of a concurrent program.
//!
//! [`synth`] reads threads that share memory through conditional critical regions, and infers the
//! resource invariants and specs that prove them memory safe and race free.
//!
//! ```
//! use biabduce::{Options, Source, Verdict};
//!
//! let program = "
//!     resource buf(c, full);
//!     init { full := false; }
//!     proc put(x) { with buf when !full { c := x; full := true; } }
//!     proc get(y) { with buf when full { y := c; full := false; } }
//!     thread producer { x := new(); put(x); }
//!     thread consumer { get(y); dispose(y); }";
//! let report = biabduce::synth(&Source::new("buffer.ccr", program), &Options::default());
//!
//! assert_eq!(report.verdict(), Verdict::Verified);
//! assert_eq!(report.invariant("buf"), Some("!full && emp || full && c |-> _"));
//! ```
//!
//! Each function here is one command of the `biabduce` binary. None of them prints or panics on
//! bad input: each returns a [`Report`], which can be rendered as text or JSON. To ask questions
//! about formulas alone, use the crate `biabduce-prover`.

mod bounds;
mod budget;
mod commands;
mod csl;
mod deadlock;
mod explore;
mod lang;
mod limits;
mod monitor;
mod refine;
mod report;
mod rg;
mod scc;
mod shape;
mod sharing;
mod synth;
#[cfg(test)]
mod testing;
mod threads;

pub use commands::{
    Forget, Options, abduce, bounds, check, explore, lin, prove, read_file, refine, rg, run_on_files, shape,
    synth,
};
pub use lang::{Source, Spec};
pub use report::{Report, Style, Verdict};
pub use rg::{Domain, Interference};
pub use shape::Transform;
