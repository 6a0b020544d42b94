//! Every released item of the crate, used as another crate would. Add to this file; never edit it to
//! follow a change, since that change would break other programs in the same way.
//!
//! Structs are written as literals and enums are matched in full, wherever another crate can do so.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::fmt::Debug;
use std::hash::Hash;
use std::time::Instant;

use biabduce_prover::smtlib::{self, Answer, Query};
use biabduce_prover::syntax::{
    self, AtomSyntax, Draft, FormulaSyntax, Joiner, MOST_NESTING, Name, Parsed, Relation, Scope, Slot, Sorts,
    Span, Stop, Symbol, SyntaxError, TermKind, TermSyntax, Token, TokenKind, Tokens, Usage, Vocabulary,
};
use biabduce_prover::{
    Address, Aliasing, Atom, Cell, Entailment, Field, Folding, Formula, Framed, GaveUp, Heap, Model, Names,
    Notation, Parts, Printer, Prover, Segment, Solution, Sort, Term, Value, Var,
};

const X: Var = Var::free(0, Sort::Word);
const Y: Var = Var::free(1, Sort::Word);

/// Traits are part of the interface.
macro_rules! implement {
    ([$($bound:tt)*] $($name:ty),*) => {
        const _: () = {
            const fn holds<T: $($bound)*>() {}
            $(holds::<$name>();)*
        };
    };
}

implement!([Copy + Debug + Ord + Hash + Send + Sync] Address, Atom, Field, Segment, Slot, Sort, Span, Term, Value, Var);
implement!([Copy + Debug + Eq + Send + Sync] Aliasing, Folding, GaveUp, Joiner, Name, Notation, Relation, Symbol);
implement!([Copy + Debug + Eq + Send + Sync] TermKind, TermSyntax, Token, TokenKind, Usage);
implement!([Clone + Debug + Eq + Send + Sync] Answer, AtomSyntax, Entailment, FormulaSyntax, Framed, Model, Solution);
implement!([Clone + Debug + Eq + Hash + Send + Sync] Cell, Formula, Heap, Parts, Relation);
implement!([Ord] Cell, Heap, Parts, Usage);
implement!([Default + Debug + Send] Draft, Formula, Heap, Model, Notation, Parts, Prover, Sorts, Span, Vocabulary);
implement!([Error + Clone + Eq + Send + Sync] GaveUp, SyntaxError);
implement!([Clone + Debug + Send + Sync] Query, Tokens, Vocabulary);
implement!([Copy] Printer, Tokens);
implement!([Names] Vocabulary);
implement!([nom::Input<Item = Token>] Tokens);
implement!([nom::error::ParseError<Tokens<'static>> + Debug] Stop);

struct Numbered;

impl Names for Numbered {
    fn var(&self, var: Var) -> String {
        format!("v{}", var.index())
    }

    fn field(&self, field: Field) -> String {
        format!("f{}", field.index())
    }
}

fn show(disjuncts: &[Heap]) -> String {
    Printer { names: &Numbered, notation: Notation::Ascii }.line(disjuncts)
}

/// `x ↦ y ∗ list(y)`.
fn parts() -> Parts {
    let cells = vec![Cell::new(X.into()).with(Field::NEXT, Y.into())];
    Parts {
        cells,
        segments: vec![Segment { from: Y.into(), to: Term::NIL }],
        pure: Vec::<Atom>::new(),
        junk: false,
    }
}

#[test]
fn terms_atoms_and_cells() {
    const HIDDEN: (Var, Field) = (Var::existential(3, Sort::Int), Field::new(2, Sort::Bool));
    const READ: (u32, Sort, bool, u32, Sort) =
        (HIDDEN.0.index(), HIDDEN.0.sort(), HIDDEN.0.is_existential(), HIDDEN.1.index(), HIDDEN.1.sort());
    assert_eq!(READ, (3, Sort::Int, true, 2, Sort::Bool));
    let (x, one) = (Term::from(X), Term::Int(1i64));
    assert_eq!((x.var(), x.existential(), x.is_constant()), (Some(X), None, false));
    let (Term::Bool(_) | Term::Int(_) | Term::Var(_), Sort::Word | Sort::Int | Sort::Bool) = (x, x.sort());
    let (Atom::Eq(..) | Atom::Ne(..) | Atom::Le(..)) = Atom::less(x, one);
    assert_eq!(Atom::less(x, one), Atom::Le(x, one, 1i64));
    assert_eq!(Atom::Eq(x, one).negated().map(|term| term).terms(), [x, one]);
    assert!(Atom::Ne(x, one).oriented().mentions(x));
    let mut cell = Cell::new(x);
    cell.set(Field::NEXT, one);
    assert_eq!(
        (cell.address, cell.fields(), cell.get(Field::NEXT)),
        (x, &[(Field::NEXT, one)][..], Some(one))
    );
    cell.retain(|_: Field, _: Term| false);
    assert_eq!(cell.terms().collect::<Vec<Term>>(), [x]);
}

#[test]
fn parts_heaps_and_formulas() {
    let mut edited = parts();
    assert!(
        edited.mentions(X) && edited.vars().eq(edited.free_vars()) && edited.spatial_terms().count() == 4
    );
    assert_eq!((edited.size(), edited.existential_bound()), (2usize, 0u32));
    assert_eq!(edited.fresh(Sort::Word), Var::existential(0, Sort::Word).into());
    edited.substitute(|var: Var| Term::Var(var));
    edited.append(Parts::default());
    edited.retain_facts(|_: Atom| true);
    edited.hide(|_: Var| false);
    edited.spell_out_addresses();
    assert_eq!(edited.split_off_unreachable(|term: Term| term == X.into()).size(), 0);
    let heap: Heap = edited.close().unwrap();
    let (x, y) = (Term::from(X), Term::from(Y));
    assert_eq!(heap.star(&Heap::emp()), heap.edit(|_: &mut Parts| ()));
    assert_eq!(heap.and(Atom::Eq(y, Term::NIL)).unwrap().resolve(y), Term::NIL);
    assert!(heap.cell_at(x).is_some() && heap.starts_at(y) && !heap.states_unequal(y, Term::NIL));
    assert!(!heap.has_unnamed_start() && !heap.without_garbage().unwrap().1);
    let _: Vec<Heap> = heap.weakenings();
    let (Folding::Sound { keep: _ } | Folding::Guess) = Folding::Guess;
    let folded = heap.hide(|var| var == Y).unwrap().alpha(Folding::Sound { keep: 0usize }).unwrap();
    assert_eq!(folded.segments, [Segment { from: x, to: Term::NIL }]);
    let formula: Formula = Formula::from(heap.clone()).star(&Formula::emp()).edit(|_: &mut Parts| ());
    assert_eq!(formula.free_vars().collect::<BTreeSet<Var>>(), [X, Y].into());
    assert_eq!(formula.into_iter().collect::<Formula>()[..], [heap]);
}

#[test]
fn questions() -> Result<(), GaveUp> {
    let (prover, heap) = (Prover::until(None::<Instant>), parts().close().unwrap());
    let [whole, list] = [heap.clone(), heap.edit(|parts| parts.cells.clear()).unwrap()].map(Formula::from);
    assert!(prover.satisfiable(&heap)? && prover.proves(&heap, &whole)?);
    let Model { store, heap: cells } = match prover.entails(&whole, &list) {
        Entailment::Invalid(model) => model,
        Entailment::Valid | Entailment::Unknown(_) => panic!("a cell is left over"),
    };
    let (store, cells): (BTreeMap<Var, Value>, BTreeMap<Address, BTreeMap<Field, Value>>) = (store, cells);
    let (Value::Bool(_) | Value::Int(i128::MIN..) | Value::Address(Address(0u32..))) = store[&X];
    let model = Model { store, heap: cells };
    assert!(prover.holds(&model, &heap)?);
    assert_eq!(prover.footprint(&model, &heap)?, Some(model.heap.keys().copied().collect::<BTreeSet<_>>()));
    let Framed { disjunct, frame } = prover.frames(&heap, &list, &[] as &[Var])?.unwrap().remove(0);
    let Solution { antiframe, frame: rest } = prover.bi_abduce(&list, &whole)?.remove(0);
    assert_eq!((disjunct, frame.cells.len(), antiframe.cells.len(), rest), (0usize, 1, 1, Formula::emp()));
    let (Aliasing::Assumed | Aliasing::Never) = Aliasing::Never;
    assert_eq!(prover.antiframes(&list, &whole, &[], Aliasing::Never)?[0], antiframe);
    assert_eq!(prover.simplify(&whole)?, whole);
    assert_eq!(prover.within(1u64, || prover.spend(1000usize)), Err(GaveUp::OutOfSteps));
    assert!(prover.spent() > 0u64 && GaveUp::Timeout != GaveUp::Undecided);
    let printer = Printer { names: &Numbered, notation: Notation::default() };
    let (bindings, _): (Vec<(String, String)>, Vec<String>) = printer.model(&model);
    assert_eq!((bindings[0].0.as_str(), printer.wrapped(&list, 80usize).as_str()), ("v0", "list(v1)"));
    let (Notation::Unicode | Notation::Ascii) = printer.notation;
    assert!(printer.notation.pick("↦", "|->") == "↦" && !printer.names.is_taken("a"));
    Ok(())
}

#[test]
fn scripts() -> Result<(), SyntaxError> {
    let queries: Vec<Query> = smtlib::read("(assert false) (check-sat)")?;
    match queries[0].decide(&Prover::default()) {
        Answer::Unsat => Ok(()),
        Answer::Unsupported(error) => Err(error),
        Answer::Sat | Answer::Unknown(_) => panic!("`false` has no model"),
    }
}

#[test]
fn errors_and_tokens() -> Result<(), SyntaxError> {
    let span = Span { start: 1u32, end: 2u32 };
    assert_eq!(Span::new(0usize, 1usize).to(span).range(), 0..2usize);
    assert_eq!(span.after().start, 2);
    let error = SyntaxError::new(span, "what").hint("how").related(span, "why");
    let SyntaxError { span: _, message, hint, related, .. } = error;
    assert_eq!(
        (message, hint, related),
        ("what".into(), Some("how".into()), Some(Box::new((span, "why".into()))))
    );
    let Token { kind, span: _ } = syntax::lex("x'")?[0];
    let (TokenKind::Word
    | TokenKind::Primed(0u8..)
    | TokenKind::Integer
    | TokenKind::Symbol(_)
    | TokenKind::End) = kind;
    use Symbol::*;
    let (PointsTo | Turnstile | Arrow | Assign | DoubleEqual | Equal | NotEqual | LessEqual | GreaterEqual
    | Less | Greater | And | Or | Not | Star | Plus | Minus | Dot | Comma | Colon | Semicolon
    | OpenParen | CloseParen | OpenBrace | CloseBrace | OpenBracket | CloseBracket | Hash | Slash
    | Percent | Caret) = Star;
    assert_eq!(
        (kind, Star.text(), syntax::as_typed('a'), MOST_NESTING),
        (TokenKind::Primed(1), "*", 'a', 256u16)
    );
    Ok(())
}

#[test]
fn parsers() -> Result<(), SyntaxError> {
    fn line(start: Tokens<'_>) -> Parsed<'_, (Name<'_>, i64, Relation, TermSyntax<'_>)> {
        assert_eq!(
            (start.peek().kind, start.peek_text(), start.at(Symbol::Colon)),
            (TokenKind::Word, "let", false)
        );
        let (rest, first): (Tokens, Span) = syntax::keyword("let")(start)?;
        assert!(rest.previous() == first && start.span_to(&start.advance()) == first);
        let (rest, name) = syntax::expect("a name", syntax::nested(syntax::name))(rest)?;
        let (rest, _) = syntax::symbol(Symbol::Colon)(rest)?;
        let (rest, number) = syntax::integer(rest)?;
        let (rest, relation) = syntax::relation(rest)?;
        let (rest, term) = syntax::term(rest)?;
        let (rest, ()) =
            rest.accept(|_: Token| Some(())).map_err(|_| syntax::failure(rest.unexpected("more")))?;
        Ok((rest, (name, number, relation, term)))
    }
    let text = "let a: 3 < nil;";
    let tokens: Vec<Token> = syntax::lex(text)?;
    let (Name { text, span: _ }, number, relation, TermSyntax { kind, span: _ }) =
        Tokens::parse_all(text, &tokens, line)?;
    assert_eq!((text, number, relation, kind), ("a", 3, Relation::Less, TermKind::Nil));
    let (TermKind::Name(_)
    | TermKind::Primed(_, 0u8..)
    | TermKind::Blank
    | TermKind::Nil
    | TermKind::Bool(_)
    | TermKind::Int(i64::MIN..)) = kind;
    use Relation::*;
    let (Equal | NotEqual | Less | LessEqual | Greater | GreaterEqual) = relation;
    assert!(Less.holds(1i128, 2i128) && Less.negated() == GreaterEqual && Less.is_ordering());
    assert_eq!(Less.atom(X.into(), Y.into()), Atom::less(X.into(), Y.into()));
    Ok(())
}

/// One variable and one field.
struct Single(Sorts, [Slot; 2]);

impl<'a> Scope<'a> for Single {
    fn sorts(&mut self) -> &mut Sorts {
        &mut self.0
    }

    fn variable(&mut self, _: Name<'a>) -> Result<(u32, Slot), SyntaxError> {
        Ok((0, self.1[0]))
    }

    fn field(&mut self, _: Option<Name<'a>>) -> Result<(u32, Slot), SyntaxError> {
        Ok((0, self.1[1]))
    }
}

#[test]
fn formulas_from_text() -> Result<(), SyntaxError> {
    let (text, span, mut sorts) = ("x |-> nil", Span::default(), Sorts::default());
    let tokens = syntax::lex(text)?;
    let FormulaSyntax { disjuncts, span: _ } = Tokens::parse_all(text, &tokens, syntax::formula)?;
    let fields: &Vec<(Option<Name>, TermSyntax)> = match &disjuncts[0][0] {
        AtomSyntax::PointsTo(_, fields) => fields,
        AtomSyntax::Compare(_, _, _) | AtomSyntax::Segment(_, _, true | false) => panic!("it is a cell"),
        AtomSyntax::Emp | AtomSyntax::True | AtomSyntax::Any => panic!("it is a cell"),
    };
    assert_eq!(fields.len(), 1);
    let (Joiner::And | Joiner::Star) = Joiner::And;
    let (Usage::Bool | Usage::Word | Usage::Number | Usage::Address) = Usage::Word;
    let emp = FormulaSyntax::atom(AtomSyntax::Emp, span);
    let whole = FormulaSyntax { disjuncts, span }.join(Joiner::Star, emp.clone())?.or(emp);
    let slots = [sorts.slot(), sorts.used_as(Usage::Word, span)];
    sorts.demand(slots[0], Usage::Address, span)?;
    sorts.unify(slots[0], slots[1], span)?;
    assert_eq!((sorts.class(slots[0]), sorts.sort(slots[0])), (sorts.class(slots[1]), Sort::Word));
    let mut scope = Single(sorts, slots);
    let draft = Draft::new(&whole, &mut scope)?;
    let literals: &[(Slot, i64)] = draft.literals();
    assert_eq!((literals.len(), scope.primed("a", 1u8)), (0, None::<(u32, Slot)>));
    assert_eq!(show(&draft.finish(&scope.0)), "emp || v0 |-> nil");
    let (names, [formula]): (Vocabulary, [Formula; 1]) = Vocabulary::formulas([text])?;
    assert_eq!(names.printer(Notation::Ascii).line(&formula), text);
    let (_, left, right) = Vocabulary::entailment("x |-> nil |- emp")?;
    assert_eq!((left, right), (formula, Formula::emp()));
    Ok(())
}
