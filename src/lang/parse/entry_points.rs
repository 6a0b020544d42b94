//! What Smallfoot's `init` and `main` mean.

use biabduce_prover::syntax::{AssertionSyntax, AtomSyntax, Name, TermKind};
use itertools::Itertools;

use crate::lang::surface::{
    Block, Call, Expr, ExprKind, Item, Part, Place, Routine, Statement, StatementKind, any_statement,
};
use crate::lang::{Copies, Dialect};

/// Makes `init` the initialization, and adds a thread that calls `main`.
pub fn with_entry_points(items: Vec<Item<'_>>, dialect: Dialect) -> Vec<Item<'_>> {
    let named = |wanted: &str| routines(&items).find(|routine| routine.name.text == wanted);
    let init = named("init");
    // Without `init`, nothing could establish a precondition; `main` is then one more procedure.
    let main = named("main").filter(|main| init.is_some() || main.cases.iter().all(|(pre, _)| is_emp(pre)));
    let thread = main.map(|main| thread(main, start(&items, init, main, dialect)));
    let stays_callable = routines(&items).any(|routine| any_statement(&routine.body, &calls_init));
    let mut result = Vec::new();
    for item in items {
        match item {
            Item::Proc(init) if init.name.text == "init" => {
                result.extend(stays_callable.then(|| Item::Proc(init.clone())));
                let Routine { name, parameters, locals, mut cases, body, .. } = init;
                let locals =
                    locals.into_iter().chain(parameters.iter().map(|parameter| parameter.name)).collect();
                let contract = cases.pop().filter(|_| dialect == Dialect::Smallfoot);
                result.push(Item::Init { keyword: name.span, locals, contract, body });
            }
            other => result.push(other),
        }
    }
    result.extend(thread);
    result
}

fn routines<'i, 'a>(items: &'i [Item<'a>]) -> impl Iterator<Item = &'i Routine<'a>> {
    items.iter().filter_map(|item| if let Item::Proc(routine) = item { Some(routine) } else { None })
}

fn calls_init(statement: &StatementKind) -> bool {
    match statement {
        StatementKind::Call(_, call) => call.name.text == "init",
        StatementKind::Parallel(calls) => calls.iter().any(|call| call.name.text == "init"),
        _ => false,
    }
}

fn is_emp(formula: &AssertionSyntax) -> bool {
    *formula == AssertionSyntax::atom(AtomSyntax::Emp, formula.span)
}

/// What the thread takes over from `init`: what `main` requires or, if it does not say, what `init` ensures.
fn start<'a>(
    items: &[Item<'a>],
    init: Option<&Routine<'a>>,
    main: &Routine<'a>,
    dialect: Dialect,
) -> Option<AssertionSyntax<'a>> {
    let listed = items
        .iter()
        .flat_map(|item| if let Item::Resource { variables, .. } = item { &variables[..] } else { &[] });
    let is_out_of_reach = |formula: &AssertionSyntax<'a>, routine: &Routine<'a>| {
        let own =
            routine.parameters.iter().map(|parameter| parameter.name).chain(routine.locals.iter().copied());
        let names = own.chain(listed.clone().copied()).map(|name| TermKind::Name(name.text)).collect_vec();
        formula.terms().iter().any(|term| names.contains(&term.kind))
    };
    let required = main.cases.first().map(|(pre, _)| pre).filter(|pre| !is_out_of_reach(pre, main));
    let ensured = init.and_then(|init| {
        init.cases
            .first()
            .map(|(_, post)| post)
            .filter(|post| dialect == Dialect::Holfoot || !is_out_of_reach(post, init))
    });
    let start = if dialect == Dialect::Holfoot { ensured.or(required) } else { required.or(ensured) };
    start.filter(|start| !is_emp(start)).cloned()
}

fn thread<'a>(main: &Routine<'a>, requires: Option<AssertionSyntax<'a>>) -> Item<'a> {
    let (name, span) = (main.name, main.name.span);
    let locals: Vec<Name> = main.parameters.iter().map(|parameter| parameter.name).collect();
    let read = |&variable: &Name<'a>| Expr {
        kind: ExprKind::Read(Place { variable, part: Part::Whole, span }),
        span,
        height: 1,
    };
    let references = Some(main.parameters.iter().filter(|parameter| !parameter.by_value).count());
    let call = Call { name, arguments: locals.iter().map(read).collect(), references, span };
    let body = Block {
        statements: vec![Statement { kind: StatementKind::Call(None, call), span }],
        span: main.body.span,
    };
    let routine = Routine {
        name,
        parameters: Vec::new(),
        locals,
        cases: Vec::new(),
        holds: Vec::new(),
        controls: Vec::new(),
        head: span,
        body,
    };
    Item::Thread { routine, is_op: false, copies: Copies::Exactly(1), requires }
}
