//! A drawing of who waits for whom.

use std::f64::consts::TAU;

use indexmap::IndexSet;
use itertools::Itertools;

use crate::report::runs::stuck::{WaitKind, Waiting};

const MOST_THREADS: usize = 10;
const LONGEST_NAME: usize = 24;
/// Of one character, in the units of the drawing.
const ADVANCE: f64 = 8.5;
const HALF_HEIGHT: f64 = 22.0;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Node {
    /// `None` for a thread.
    kind: Option<WaitKind>,
    name: String,
}

impl Node {
    fn label(&self) -> String {
        match self.name.char_indices().nth(LONGEST_NAME) {
            Some((end, _)) => format!("{}...", &self.name[..end]),
            None => self.name.clone(),
        }
    }

    fn half_width(&self) -> f64 {
        12.0 + ADVANCE * self.label().chars().count().max(8) as f64 / 2.0
    }
}

/// The threads and what they wait for or hold, with an arrow for each wait, and one on to whoever is in the way.
fn graph(stuck: &[Waiting]) -> (IndexSet<Node>, Vec<(usize, usize, &'static str)>) {
    let (mut nodes, mut arrows) = (IndexSet::new(), Vec::new());
    let mut node = |kind, name: &String| nodes.insert_full(Node { kind, name: name.clone() }).0;
    for waiting in stuck.iter().take(MOST_THREADS) {
        let own = node(None, &waiting.thread);
        if waiting.kind == WaitKind::End {
            arrows.extend(waiting.threads.iter().map(|it| (own, node(None, it), "waits for")));
            continue;
        }
        let wanted = node(Some(waiting.kind), &waiting.waits_for);
        arrows.push((own, wanted, "waits for"));
        let words = if waiting.kind == WaitKind::Guard { "changed by" } else { "held by" };
        arrows.extend(waiting.threads.iter().map(|it| (wanted, node(None, it), words)));
    }
    (nodes, arrows.into_iter().unique().collect())
}

/// The nodes stand round an ellipse, so a cycle is drawn as one.
pub fn drawing(stuck: &[Waiting], escaped: impl Fn(&str) -> String) -> String {
    let (nodes, arrows) = graph(stuck);
    let (count, widest) = (nodes.len() as f64, nodes.iter().map(Node::half_width).fold(0.0, f64::max));
    let radii = [
        (widest + 70.0).max(count * (widest + 50.0) / 2.6),
        if nodes.len() > 2 { 50.0 + 16.0 * count } else { 0.0 },
    ];
    let centre = |at: usize| {
        let angle = TAU * (at as f64 / count + 0.5);
        [radii[0] * angle.cos(), radii[1] * angle.sin()]
    };
    // Where the line from a node towards a point leaves its box.
    let edge = |at: usize, [x, y]: [f64; 2]| {
        let [own_x, own_y] = centre(at);
        let share =
            ((nodes[at].half_width() + 4.0) / (x - own_x).abs()).min((HALF_HEIGHT + 4.0) / (y - own_y).abs());
        format!("{:.0} {:.0}", own_x + share * (x - own_x), own_y + share * (y - own_y))
    };
    let arrow = |&(from, to, words): &(usize, usize, &str)| {
        let ([a, b], [c, d]) = (centre(from), centre(to));
        let has_twin = arrows.iter().any(|it| (it.0, it.1) == (to, from));
        let bend = if has_twin { 44.0 / (c - a).hypot(d - b).max(1.0) } else { 0.0 };
        let [x, y] = [(a + c) / 2.0 + bend * (d - b), (b + d) / 2.0 - bend * (c - a)];
        let [from, to] = [from, to].map(|at| edge(at, if from == to { [x + 1.0, y] } else { [x, y] }));
        format!(
            "<path d=\"M{from} Q{x:.0} {y:.0} {to}\"/><text class=\"along\" x=\"{x:.0}\" y=\"{:.0}\">{words}</text>",
            y + 4.0
        )
    };
    let node = |(at, node): (usize, &Node)| {
        let ([x, y], half) = (centre(at), node.half_width());
        let is_idle = stuck.iter().any(|it| it.thread == node.name && it.idle);
        let (class, about) = match node.kind {
            None | Some(WaitKind::End) => ("thread", if is_idle { "thread, idle" } else { "thread" }),
            Some(WaitKind::Mutex) => ("wanted", "mutex"),
            Some(WaitKind::Guard) => ("wanted", "guard"),
            Some(WaitKind::Signal) => ("wanted", "condition"),
        };
        format!(
            "<g class=\"{class}\" transform=\"translate({x:.0} {y:.0})\"><rect x=\"{:.0}\" y=\"-{HALF_HEIGHT}\" width=\"{:.0}\" height=\"{}\"/>\
             <text y=\"-2\">{}</text><text class=\"about\" y=\"14\">{about}</text></g>",
            -half,
            2.0 * half,
            2.0 * HALF_HEIGHT,
            escaped(&node.label())
        )
    };
    let [right, bottom] = [radii[0] + widest + 8.0, radii[1].max(36.0) + HALF_HEIGHT + 8.0];
    let told = arrows
        .iter()
        .map(|&(from, to, words)| format!("{} {words} {}", nodes[from].name, nodes[to].name))
        .join("; ");
    format!(
        "<svg class=\"waits\" role=\"img\" aria-label=\"{}\" viewBox=\"{:.0} {:.0} {:.0} {:.0}\" width=\"{3:.0}\">\
         <defs><marker id=\"tip\" viewBox=\"0 0 10 10\" refX=\"9\" refY=\"5\" markerWidth=\"5\" markerHeight=\"5\" orient=\"auto\"><path d=\"M0 0L10 5L0 10z\"/></marker></defs>\n{}\n{}</svg>",
        escaped(&told),
        -right,
        -bottom,
        2.0 * right,
        2.0 * bottom,
        arrows.iter().map(arrow).join("\n"),
        nodes.iter().enumerate().map(node).join("\n")
    )
}
