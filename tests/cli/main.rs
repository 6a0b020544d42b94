//! Tests through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod bugs;
mod checker;
mod command_line;
mod errors;
mod formulas;
mod inference;
mod manual;
mod paper;
mod rely_guarantee;
mod smallfoot;
mod teaching;
