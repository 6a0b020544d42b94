//! Formulas without calls, which are assertions like any other.

use super::{
    AssertionSyntax, AtomSyntax, Conjunct, Definitions, Draft, Joiner, Parsed, Scope, Sorts, Span,
    SyntaxError, Tokens, assertion, failure,
};
use crate::Formula;

/// A formula without calls as it was written, as a disjunction of conjunctions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FormulaSyntax<'a> {
    /// The disjuncts.
    pub disjuncts: Vec<Vec<AtomSyntax<'a>>>,
    /// Where it is.
    pub span: Span,
}

impl<'a> FormulaSyntax<'a> {
    /// The formula of one atom.
    pub fn atom(atom: AtomSyntax<'a>, span: Span) -> Self {
        FormulaSyntax { disjuncts: vec![vec![atom]], span }
    }

    /// The disjunction.
    pub fn or(mut self, other: Self) -> Self {
        self.disjuncts.extend(other.disjuncts);
        FormulaSyntax { span: self.span.to(other.span), ..self }
    }

    /// The conjunction, multiplied out.
    pub fn join(self, joiner: Joiner, other: Self) -> Result<Self, SyntaxError> {
        FormulaSyntax::narrowed(self.widened().join(joiner, other.widened())?)
    }

    fn widened(self) -> AssertionSyntax<'a> {
        let conjuncts = |atoms: Vec<_>| atoms.into_iter().map(Conjunct::Atom).collect();
        AssertionSyntax { disjuncts: self.disjuncts.into_iter().map(conjuncts).collect(), span: self.span }
    }

    fn narrowed(whole: AssertionSyntax<'a>) -> Result<Self, SyntaxError> {
        let atom = |conjunct| match conjunct {
            Conjunct::Atom(atom) => Ok(atom),
            Conjunct::Call(call) => Err(Definitions::default().unknown(call.name)),
            _ => Err(SyntaxError::new(whole.span, "this formula can have no arithmetic")
                .hint("compare variables and constants only")),
        };
        let atoms = |conjuncts: Vec<_>| conjuncts.into_iter().map(atom).collect();
        let disjuncts = whole.disjuncts.into_iter().map(atoms).collect::<Result<_, _>>()?;
        Ok(FormulaSyntax { disjuncts, span: whole.span })
    }
}

/// Reads a formula without calls.
pub fn formula(input: Tokens<'_>) -> Parsed<'_, FormulaSyntax<'_>> {
    let (rest, whole) = assertion(input)?;
    Ok((rest, FormulaSyntax::narrowed(whole).map_err(failure)?))
}

impl Draft {
    /// Like [`Definitions::draft`], for a formula without calls.
    pub fn new<'a>(syntax: &FormulaSyntax<'a>, scope: &mut dyn Scope<'a>) -> Result<Draft, SyntaxError> {
        Definitions::default().draft(&syntax.clone().widened(), scope)
    }

    /// Like [`Draft::finish_with`], for a formula without calls.
    pub fn finish(self, sorts: &Sorts) -> Formula {
        self.finish_with(sorts, &[])
    }
}
