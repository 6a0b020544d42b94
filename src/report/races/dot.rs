//! Succinct automata for Graphviz.

use itertools::Itertools;

use super::listing::statements;
use super::rg::formula;
use crate::lang::{Id, ThreadId};
use crate::report::{Report, Style, Subject};
use crate::rg::Analysis;

/// Lines as a label, flush left.
fn label(lines: impl IntoIterator<Item = String>) -> String {
    let escaped =
        |line: String| line.replace('\\', "\\\\").replace('"', "\\\"").replace(" ∨ (", "\\l  ∨ (") + "\\l";
    format!("\"{}\"", lines.into_iter().map(escaped).join(""))
}

impl Subject<'_> {
    pub fn draw(&self, report: Report, analysis: &Analysis) -> Report {
        let automata = analysis.graphs.threads.ids().map(|thread| self.automaton(analysis, thread)).join("");
        let style = "  node [shape=box, style=rounded, fontname=monospace];\n  edge [fontname=monospace];\n";
        Report { drawing: Some(format!("digraph automata {{\n{style}{automata}}}\n")), ..report }
    }

    /// A location has its invariant, and a dashed loop with the environment's transitions.
    fn automaton(&self, analysis: &Analysis, thread: ThreadId) -> String {
        let (graphs, number) = (&*analysis.graphs, thread.index());
        let (graph, invariants) = (&graphs.threads[thread], &analysis.threads[thread].invariants);
        let node = |at: crate::lang::graph::Location| format!("t{number}_q{}", at.index());
        let mut lines = vec![
            format!("label={};", label([self.program.threads[thread].name.clone()])),
            format!("t{number}_start [shape=point];"),
            format!("t{number}_start -> {};", node(graph.entry)),
        ];
        for (at, point) in
            graph.locations.iter().filter(|&(at, _)| at == graph.entry || !invariants[at].is_empty())
        {
            let place =
                if point.is_exit { "end".to_owned() } else { format!("line {}", self.line(point.span)) };
            lines.push(format!("{} [label={}];", node(at), label([place, formula(graphs, &invariants[at])])));
            let environment = analysis
                .environment(thread, at)
                .map(|(action, _)| self.action(graphs, action))
                .unique()
                .collect_vec();
            if !environment.is_empty() {
                lines.push(format!("{0} -> {0} [style=dashed, label={1}];", node(at), label(environment)));
            }
            for (_, edge) in graph.outgoing(at).filter(|(_, edge)| !invariants[edge.to].is_empty()) {
                lines.push(format!(
                    "{} -> {} [label={}];",
                    node(at),
                    node(edge.to),
                    label([statements(graphs, &edge.commands)])
                ));
            }
        }
        format!(
            "  subgraph cluster_{number} {{\n{}  }}\n",
            lines.iter().map(|line| format!("    {line}\n")).join("")
        )
    }
}

impl Report {
    /// The automata of [`rg`](crate::rg) in Graphviz's language, if they were asked for and found.
    pub fn to_dot(&self, style: Style) -> Option<String> {
        self.drawing.clone().map(|drawing| style.words(drawing))
    }
}
