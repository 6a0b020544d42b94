//! Tests through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod agreement;
mod bounds;
mod bugs;
mod checker;
mod command_line;
mod counting;
mod course;
mod deadlocks;
mod errors;
mod formulas;
mod inference;
mod leaks;
mod limits;
mod lock_free;
mod manual;
mod mistakes;
mod paper;
mod primitives;
mod refinement;
mod rely_guarantee;
mod sharing;
mod smallfoot;
mod smtlib;
mod specs;
mod structures;
mod teaching;
