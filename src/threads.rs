//! Threads with stacks deep enough for the nesting that the language allows.

use std::sync::LazyLock;

/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 512 << 20;

/// Runs `work` on a deep stack.
pub fn with_deep_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let mut work = Some(work);
    let spawned = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || work.take().map(|work| work()));
        thread.ok().and_then(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    // Where the system refuses such a stack, the present one will do for all ordinary input.
    spawned.or_else(|| work.map(|work| work())).expect("the work ran on one thread or the other")
}

/// Runs `work` where parallel iterators get deep stacks too.
pub fn in_pool<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    static POOL: LazyLock<Option<rayon::ThreadPool>> =
        LazyLock::new(|| rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES).build().ok());
    match &*POOL {
        Some(pool) => pool.install(work),
        None => work(),
    }
}
