//! A short run of the interpreter, so that no long search is made for a proof that cannot exist.

use std::sync::OnceLock;

use crate::explore::{Bounds, Quarry, explore};
use crate::lang::Program;

pub struct Glance<'a> {
    program: &'a Program,
    bounds: Bounds,
    fault: OnceLock<bool>,
    leak: OnceLock<bool>,
}

/// How much the shape of a protocol suggests that its proof needs ghosts or permissions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    Unlikely,
    Likely,
    Evident,
}

impl<'a> Glance<'a> {
    pub fn new(program: &'a Program, bounds: Bounds) -> Self {
        Glance { program, bounds, fault: OnceLock::new(), leak: OnceLock::new() }
    }

    pub fn shows_fault(&self) -> bool {
        *self.fault.get_or_init(|| explore(self.program, Quarry::Faults, self.bounds).bug.is_some())
    }

    pub fn shows_leak(&self) -> bool {
        *self.leak.get_or_init(|| explore(self.program, Quarry::FirstLeak, self.bounds).bug.is_some())
    }
}
