//! The predicates that Smallfoot has built in, as definitions.

use biabduce_prover::syntax::{
    AssertionSyntax, AtomSyntax, CallSyntax, DefinitionSyntax, Joiner, Name, Relation, TermKind, TermSyntax,
};

use crate::lang::SyntaxError;

/// The definition that a call of `tree`, `dlseg` or `lseg` with these fields refers to.
pub fn smallfoot_definition<'a>(call: &CallSyntax<'a>) -> Result<DefinitionSyntax<'a>, SyntaxError> {
    let span = call.name.span;
    let name = |text| Name { text, span };
    let term = |text: &'static str| {
        let kind = match text.strip_suffix('\'') {
            Some(text) => TermKind::Primed(text, 1),
            None if text == "nil" => TermKind::Nil,
            None => TermKind::Name(text),
        };
        TermSyntax { kind, span }
    };
    let atom = |atom| AssertionSyntax::atom(atom, span);
    let compare = |relation, a, b| atom(AtomSyntax::Compare(relation, term(a), term(b)));
    let cell = |contents: &[(&'static str, &'static str)]| {
        let field = |at: usize, usual| Some(call.fields.get(at).copied().unwrap_or(name(usual)));
        let fields = contents.iter().enumerate().map(|(at, &(usual, value))| (field(at, usual), term(value)));
        atom(AtomSyntax::PointsTo(term("x"), fields.collect()))
    };
    let again = |arguments: &[&'static str]| {
        AssertionSyntax::call(
            call.name,
            call.fields.clone(),
            arguments.iter().copied().map(term).collect(),
            span,
        )
    };
    let (parameters, ends, step): (&[_], &[_], _) = match call.name.text {
        "tree" => {
            (&["x"], &[("x", "nil")], vec![cell(&[("l", "l'"), ("r", "r'")]), again(&["l'"]), again(&["r'"])])
        }
        "dlseg" => (
            &["x", "after", "before", "last"],
            &[("x", "after"), ("before", "last")],
            vec![cell(&[("r", "r'"), ("l", "before")]), again(&["r'", "after", "x", "last"])],
        ),
        _ => (&["x", "y"], &[("x", "y")], vec![cell(&[("tl", "n'")]), again(&["n'", "y"])]),
    };
    let rule = |relation, spatial: Vec<AssertionSyntax<'a>>| {
        let facts = ends.iter().map(|&(a, b)| compare(relation, a, b));
        facts.chain(spatial).try_fold(atom(AtomSyntax::Emp), |whole, next| whole.join(Joiner::Star, next))
    };
    let body = rule(Relation::Equal, Vec::new())?.or(rule(Relation::NotEqual, step)?);
    Ok(DefinitionSyntax::like(call, parameters.iter().map(|&text| name(text)).collect(), body))
}
