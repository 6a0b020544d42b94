//! Which loose resources some code may hold, on any path and whatever its tests say.
//!
//! That tells which resource a variable is meant to belong to. The proof then shows that it is held.

use super::{Locks, ResourceId};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    /// Those that the unit may have locked and not released.
    pub gained: Locks,
    /// Those that its caller no longer holds, on every path.
    pub released: Locks,
}

impl Holding {
    pub fn lock(&mut self, resource: ResourceId) {
        self.gained.extend((!self.gained.contains(&resource)).then_some(resource));
    }

    pub fn unlock(&mut self, resource: ResourceId) {
        self.gained.retain(|other| *other != resource);
        self.released.extend((!self.released.contains(&resource)).then_some(resource));
    }

    /// After a call that ends in `callee`.
    pub fn call(&mut self, callee: &Holding) {
        callee.released.iter().for_each(|&it| self.unlock(it));
        callee.gained.iter().for_each(|&it| self.lock(it));
    }

    /// Where two paths meet. `None` is no path.
    pub fn join(a: Option<Holding>, b: Option<Holding>) -> Option<Holding> {
        a.into_iter().chain(b).reduce(|mut a, b| {
            b.gained.iter().for_each(|&it| a.lock(it));
            a.released.retain(|it| b.released.contains(it));
            a
        })
    }
}
