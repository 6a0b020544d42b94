//! A sign of life on the terminal, once a command has run for a second.

use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

pub struct Progress {
    bar: ProgressBar,
    /// Dropping the sender wakes the thread that waits to show the bar.
    timer: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn start() -> Progress {
        let bar = ProgressBar::hidden();
        let is_typing = std::io::stdin().is_terminal() && std::env::args_os().any(|argument| argument == "-");
        let timer = (std::io::stderr().is_terminal() && !is_typing).then(|| {
            let ((sender, receiver), bar) = (mpsc::channel(), bar.clone());
            let thread = std::thread::spawn(move || {
                if receiver.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                    let style = ProgressStyle::with_template("{spinner} working for {elapsed}{msg}");
                    bar.set_style(style.unwrap_or(ProgressStyle::default_spinner()).tick_chars("-\\|/ "));
                    bar.set_draw_target(ProgressDrawTarget::stderr());
                    bar.enable_steady_tick(Duration::from_millis(150));
                }
            });
            (sender, thread)
        });
        Progress { bar, timer }
    }

    /// Counts one input as done, and keeps out of the way while `show` writes its report.
    pub fn step(&self, show: impl FnOnce()) {
        self.bar.suspend(show);
        self.bar.inc(1);
        self.bar.set_message(format!(", {} done", self.bar.position()));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.timer.take() {
            drop(sender);
            _ = thread.join();
        }
        self.bar.finish_and_clear();
    }
}
