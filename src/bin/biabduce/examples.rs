//! The programs in `examples/` and `course/`, bundled into the binary.

use itertools::Itertools;

pub struct Example {
    pub name: &'static str,
    text: &'static str,
}

macro_rules! bundle {
    ($($folder:literal: [$($name:ident),* $(,)?]),* $(,)?) => {
        &[$($(Example { name: stringify!($name), text: include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $folder, "/", stringify!($name), ".ccr")) },)*)*]
    };
}

/// In the order in which to read them.
pub const EXAMPLES: &[Example] = bundle![
    "examples": [
        buffer,
        buffer_no_transfer,
        memory_manager,
        buffer_and_manager,
        queue,
        double_buffer,
        future,
        rendezvous,
        tagged_messages,
        append_only_log,
        two_stack_queue,
        dining_philosophers,
        cas_handoff,
        spinlocked_list,
        job_stack,
        deque,
        tree_handoff,
        bounded_stack,
        bank,
        readers_and_writers,
        reference_count,
        monitor,
        scatter_gather,
        thread_pool,
        arc,
        striped_cache,
        no_lost_update,
        double_free,
        check_then_act,
        same_order,
        opposite_orders,
        writers_first,
        ready_flag,
        peterson,
        spinlock,
        gcd,
        gcd_atomic,
        treiber,
        michael_scott,
        dglm,
        two_lock_queue,
        impatient_pop,
        dcas_stack,
        elimination_stack,
        atomic_reference,
        priority_queue,
        ttas_lock,
    ],
    "course": [
        buffer_broken,
        buffer_exercise,
        memory_manager_broken,
        memory_manager_exercise,
        queue_broken,
        tree_handoff_exercise,
        bounded_stack_broken,
        bounded_stack_exercise,
        readers_and_writers_broken,
        readers_and_writers_exercise,
        no_lost_update_broken,
        no_lost_update_exercise,
        monitor_broken,
        monitor_exercise,
        reference_count_broken,
        reference_count_exercise,
        same_order_exercise,
    ],
];

impl Example {
    /// Each starts with a comment of one line that says what it shows.
    fn summary(&self) -> &'static str {
        self.text.lines().next().unwrap_or_default().trim_start_matches("// ")
    }
}

/// The example called `name`, or the list of all.
pub fn text(name: Option<&str>, as_json: bool) -> String {
    let chosen = EXAMPLES.iter().filter(|example| name.is_none_or(|name| name == example.name));
    let width = EXAMPLES.iter().map(|example| example.name.len()).max().unwrap_or(0);
    let entry = |example: &Example| match (as_json, name) {
        (true, _) => format!(
            "{}\n",
            serde_json::json!({"version": 1, "name": example.name, "summary": example.summary(), "text": example.text})
        ),
        (_, Some(_)) => example.text.to_owned(),
        (_, None) => format!("{:width$}  {}\n", example.name, example.summary()),
    };
    chosen.map(entry).join("")
}
