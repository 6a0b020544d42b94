//! The call graph: an order for summaries, and the rule on recursion.

use petgraph::graph::{DiGraph, NodeIndex};

use super::{
    Block, Body, Call, Dialect, ExprKind, Id, Place, ProcId, Program, Span, StatementKind, SyntaxError, Unit,
};

/// Fills in `bottom_up`, `is_called`, `is_recursive` and `deep_call`.
pub fn order_procedures(program: &mut Program) {
    let mut graph = DiGraph::<(), Span>::new();
    program.procs.ids().for_each(|_| _ = graph.add_node(()));
    let node = |proc: ProcId| NodeIndex::new(proc.index());
    for unit in program.procs.ids().map(Unit::Proc).chain(program.units()).collect::<Vec<_>>() {
        let mut calls = Vec::new();
        program.body(unit).block.walk(&mut |statement| {
            calls.extend(statement.started().iter().map(|call| (call.callee, call.span)))
        });
        for (callee, span) in calls {
            match unit {
                Unit::Proc(caller) => _ = graph.add_edge(node(caller), node(callee), span),
                _ => program.procs[callee].is_called = true,
            }
        }
    }
    for mut group in petgraph::algo::kosaraju_scc(&graph) {
        group.sort_unstable();
        for &caller in &group {
            let proc = ProcId::new(caller.index());
            program.bottom_up.push(proc);
            let tails = tail_calls(&program.procs[proc].body);
            for edge in graph.edges(caller) {
                let callee = petgraph::visit::EdgeRef::target(&edge);
                if group.binary_search(&callee).is_err() {
                    program.procs[ProcId::new(callee.index())].is_called = true;
                    continue;
                }
                program.procs[proc].is_recursive = true;
                if callee != caller || !tails.contains(edge.weight()) {
                    program.procs[proc].deep_call.get_or_insert(*edge.weight());
                }
            }
        }
    }
}

/// The checker infers nothing, so for it recursion other than a loop must have a contract.
pub fn require_contracts(program: &Program) -> Result<(), SyntaxError> {
    let bare = program.bottom_up.iter().filter(|&proc| !program.annotations.contracts.contains_key(proc));
    let mut culprits = bare.filter_map(|&proc| Some((&program.procs[proc], program.procs[proc].deep_call?)));
    let Some((culprit, call)) = culprits.next().filter(|_| program.dialect == Dialect::Ccr) else {
        return Ok(());
    };
    let error = SyntaxError::new(call, format!("`{}` is recursive, so it needs a contract", culprit.name));
    let hint = "add `requires … ensures …`; `biabduce synth --annotate` writes it for you";
    Err(error.related(culprit.head, "the contract goes after this").hint(hint))
}

/// The places of the calls after which `body` only returns, with their result if it has one.
pub fn tail_calls(body: &Body) -> Vec<Span> {
    fn collect(block: &Block, at_end: bool, has_result: bool, found: &mut Vec<Span>) {
        for (index, statement) in block.statements.iter().enumerate() {
            let next = block.statements.get(index + 1).map(|next| &next.kind);
            let is_last = next.map_or(at_end, |next| matches!(next, StatementKind::Return(None)));
            match (&statement.kind, next) {
                (StatementKind::Call(None, Call { span, .. }), _) if is_last => {
                    found.extend((!has_result).then_some(*span))
                }
                (StatementKind::Call(Some(target), call), Some(StatementKind::Return(Some(value)))) => {
                    let returned = matches!(value.kind, ExprKind::Read(Place { variable, field: None, .. }) if variable == *target);
                    found.extend(returned.then_some(call.span));
                }
                (StatementKind::If(..), _) => {
                    statement.blocks().for_each(|branch| collect(branch, is_last, has_result, found))
                }
                (StatementKind::While(_, _, body), _) => collect(body, false, has_result, found),
                _ => {}
            }
        }
    }
    let mut found = Vec::new();
    collect(&body.block, true, body.result.is_some(), &mut found);
    found
}

/// `init` runs alone, so no thread can start while it does.
pub fn reject_forks_in_init(program: &Program) -> Result<(), SyntaxError> {
    let mut first = None;
    program.init.block.walk(&mut |statement| {
        let forks = |call: &Call| !program.procs[call.callee].body.effects.forked.is_empty();
        if matches!(statement.kind, StatementKind::Fork(..)) || statement.calls().iter().any(forks) {
            first.get_or_insert(statement.span);
        }
    });
    first.map_or(Ok(()), |span| {
        Err(SyntaxError::new(span, "`init` runs alone, so it cannot fork a thread")
            .hint("move this into a thread, as in `thread main { … }`"))
    })
}
