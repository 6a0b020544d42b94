//! Tests through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod bounds;
mod bugs;
mod checker;
mod command_line;
mod errors;
mod formulas;
mod inference;
mod lock_free;
mod manual;
mod paper;
mod refinement;
mod rely_guarantee;
mod smallfoot;
mod teaching;
