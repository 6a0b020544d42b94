//! Pools of threads with stacks deep enough for the nesting that the language allows.

use std::sync::OnceLock;

/// Only the pages that are touched take memory.
pub const STACK_BYTES: usize = 512 << 20;

/// Work that waits for other work must not share its pool, or all threads could end up waiting.
pub struct Pool(OnceLock<Option<rayon::ThreadPool>>);

impl Pool {
    pub const fn new() -> Pool {
        Pool(OnceLock::new())
    }

    /// Runs `work` so that its parallel iterators use this pool.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match self.0.get_or_init(|| rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES).build().ok()) {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}
