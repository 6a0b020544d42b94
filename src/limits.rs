//! One deadline and one memory budget for all phases of a command.
//!
//! The analyses watch the deadline themselves, so that they can say how far they got. This is the
//! guard behind them: the work runs on a thread of its own, and the caller stops waiting for it once
//! a limit is broken. That thread then unwinds at its next [`checkpoint`].

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::threads::STACK_BYTES;

/// How long an analysis has after the deadline, to report on its own.
const GRACE: Duration = Duration::from_millis(750);
const BETWEEN_LOOKS: Duration = Duration::from_millis(10);

/// Work that has been told to stop is given up on once it has taken this much more.
const OVERDRAFT: usize = 128 << 20;

#[derive(Clone, Copy)]
pub struct Limits {
    pub deadline: Option<Instant>,
    /// By how many bytes the process may grow.
    pub memory: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exceeded {
    Time,
    /// The budget, in bytes.
    Memory(usize),
}

/// Tells the threads of one command to stop.
#[derive(Clone, Default)]
pub struct Signal(Arc<AtomicBool>);

thread_local! {
    static SIGNAL: RefCell<Option<Signal>> = const { RefCell::new(None) };
}

impl Signal {
    /// That of the command which this thread works for.
    pub fn current() -> Signal {
        SIGNAL.with_borrow(Clone::clone).unwrap_or_default()
    }

    /// Runs `work` on this thread for that command.
    pub fn heed<T>(&self, work: impl FnOnce() -> T) -> T {
        SIGNAL.set(Some(self.clone()));
        work()
    }
}

/// Leaves the command if it has broken a limit. Every loop that grows with the input passes here.
pub fn checkpoint() {
    let is_raised = |signal: &Signal| signal.0.load(Ordering::Relaxed);
    if cfg!(panic = "unwind") && SIGNAL.with_borrow(|signal| signal.as_ref().is_some_and(is_raised)) {
        // Unlike a panic, this prints nothing.
        resume_unwind(Box::new(()));
    }
}

impl Limits {
    /// Runs `work` on a stack that is deep enough for the nesting that the language allows.
    pub fn enforce<T: Send + 'static>(self, work: Arc<dyn Fn() -> T + Send + Sync>) -> Result<T, Exceeded> {
        let (signal, (sender, receiver)) = (Signal::default(), mpsc::sync_channel(1));
        let (its_signal, its_work) = (signal.clone(), work.clone());
        let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
        let Ok(worker) = builder.spawn(move || _ = sender.send(its_signal.heed(&*its_work))) else {
            // Where the system refuses such a thread, the present one will do for all ordinary input.
            return Ok(work());
        };
        let (mut least, mut exceeded) = (usize::MAX, None);
        loop {
            match (receiver.recv_timeout(BETWEEN_LOOKS), exceeded) {
                (Ok(result), _) => return Ok(result),
                (Err(RecvTimeoutError::Timeout), _) => {}
                (Err(RecvTimeoutError::Disconnected), Some(limit)) => return Err(limit),
                (Err(RecvTimeoutError::Disconnected), None) => {
                    resume_unwind(worker.join().expect_err("work that ends sends its result"))
                }
            }
            // Growth counts from the lowest point, since other work in this process comes and goes.
            let resident = memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem);
            least = least.min(resident);
            let is_late = self
                .deadline
                .is_some_and(|deadline| Instant::now().saturating_duration_since(deadline) > GRACE);
            exceeded = exceeded
                .or((resident - least > self.memory).then_some(Exceeded::Memory(self.memory)))
                .or(is_late.then_some(Exceeded::Time));
            if let Some(limit) = exceeded {
                signal.0.store(true, Ordering::Relaxed);
                // While there is time, the memory is given back before the next input needs it.
                if is_late || resident - least > self.memory.saturating_add(OVERDRAFT) {
                    return Err(limit);
                }
            }
        }
    }
}
