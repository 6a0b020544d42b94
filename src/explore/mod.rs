//! The concrete interpreter, and the bounded search over interleavings.
//!
//! It is the oracle for the other analyses, so it shares no reasoning with them: it uses `lang`
//! and no analysis.

mod bounds;
mod cycles;
mod exploration;
mod faults;
mod histories;
mod inclusion;
mod interpreter;
mod telling;
mod watch;
mod widening;

use bounds::STEP_WORK;
pub use bounds::{Bounds, ONE_SECOND, Quarry};
#[cfg(test)]
pub use cycles::worst_case;
pub use cycles::{Lasso, cycle};
pub use exploration::Exploration;
pub use faults::{deadlock, explore};
pub use histories::{Call, History, histories};
pub use inclusion::{Comparison, Divergence, compare};
pub use interpreter::machine::{Cut, FaultKind};
pub use interpreter::waiting::Halt;
pub use telling::replay::{Bug, Deed, Detail, Step, Story, Witness};
pub use telling::scenes::{Scene, Shown};
pub use telling::sights::{Activation, Passage, Point, Sight};
pub use telling::tour::tour;
pub use telling::waiters::{Lock, Stuck, Waiter, Want};
pub use watch::{Watched, Watcher, watch};
