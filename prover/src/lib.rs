//! A prover for separation logic with points-to facts, list segments, inductive predicates and linear arithmetic.
//!
//! It answers satisfiability and entailment, infers frames, and solves bi-abduction problems.
//!
//! ```
//! use biabduce_prover::syntax::Vocabulary;
//! use biabduce_prover::{Entailment, Notation, Prover};
//!
//! let prover = Prover::default();
//!
//! let (_, left, right) = Vocabulary::entailment("x |-> y * list(y) |- list(x)")?;
//! assert_eq!(prover.entails(&left, &right), Entailment::Valid);
//!
//! // Two segments need not make one: `z` may lie inside the first.
//! let (_, left, right) = Vocabulary::entailment("lseg(x, y) * lseg(y, z) |- lseg(x, z)")?;
//! let Entailment::Invalid(model) = prover.entails(&left, &right) else { unreachable!() };
//! assert!(prover.holds(&model, &left[0])? && !prover.holds(&model, &right[0])?);
//!
//! // What is missing on the left, and what is left over?
//! let (names, left, right) = Vocabulary::entailment("x |-> nil * z |-> _ |- list(x) * list(y)")?;
//! let best = prover.bi_abduce(&left, &right)?.remove(0);
//! let printer = names.printer(Notation::Ascii);
//! assert_eq!(printer.line(&[best.antiframe]), "list(y)");
//! assert_eq!(printer.line(&best.frame), "z |-> _");
//!
//! // A question may define predicates.
//! let (_, left, right) = Vocabulary::entailment(
//!     "pred tree(t) = t = nil && emp || t |-> {left: l', right: r'} * tree(l') * tree(r');
//!      x |-> {left: y, right: nil} * tree(y) |- tree(x)",
//! )?;
//! assert_eq!(prover.entails(&left, &right), Entailment::Valid);
//!
//! // Lengths add up.
//! let (_, left, right) = Vocabulary::entailment("lseg(x, y, n) * list(y, 2) |- list(x, n + 2)")?;
//! assert_eq!(prover.entails(&left, &right), Entailment::Valid);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Formulas
//!
//! A [`Formula`] is a disjunction of symbolic heaps. A [`Heap`] is a conjunction of pure [`Atom`]s and linear [`Constraint`]s,
//! and a separating conjunction of [`Cell`]s, [`Segment`]s and [`Call`]s of a [`Predicate`], under
//! existential quantifiers. Read one with [`syntax::Vocabulary`] or [`smtlib::read`], or build one from
//! [`Conjuncts`]. [`Parts`] is the same without calls and constraints.
//!
//! A cell may have a [`Permission`] that covers only some of its fields, and a cell or a call may be lent for reading.
//!
//! A value is a truth value, an integer or an address. No integer is an address, and `nil` is 0.
//!
//! # Questions
//!
//! | Question | Method |
//! | --- | --- |
//! | Has `H` a model? | [`Prover::satisfiable`] |
//! | `H ⊢ G`? | [`Prover::entails`], or [`Prover::proves`] if no countermodel is wanted |
//! | `H ⊢ G ∗ ?F` | [`Prover::frames`] |
//! | `H ∗ ?A ⊢ G ∗ ?F` | [`Prover::bi_abduce`] |
//! | Does this state satisfy `H`? | [`Prover::holds`] |
//! | What do these constraints imply? | [`System`] |
//! | A shorter spelling of `H` | [`Prover::simplify`] |
//! | A coarser `H`, from a finite set | [`Heap::alpha`] |
//!
//! No answer is ever wrong. Without calls and constraints, satisfiability is always decided, and so is entailment without
//! existentials on the right and without `true` on the left. Beyond that, or past a deadline set
//! with [`Prover::until`], the prover may report that it [`GaveUp`].

mod abduce;
mod abstraction;
mod budget;
mod conjuncts;
mod entail;
mod front;
mod heap;
mod inductive;
mod lemma;
mod linear;
mod model;
mod normal;
mod parts;
mod permission;
mod predicate;
mod print;
mod pure;
mod reach;
mod simplify;
pub mod smtlib;
mod solver;
mod spatial;
mod subtract;
pub mod syntax;
mod term;

pub use abduce::{Aliasing, Solution};
pub use abstraction::Folding;
pub use budget::{GaveUp, Prover};
pub use conjuncts::Conjuncts;
pub use entail::{Entailment, Framed};
pub use heap::{Formula, Heap};
pub use inductive::Definition;
pub use linear::{Constraint, Sum, System};
pub use model::{Address, Model, Value};
pub use parts::Parts;
pub use permission::{Access, Lender, Permission};
pub use predicate::{Call, Predicate};
pub use print::{Names, Notation, Printer};
pub use pure::Atom;
pub use spatial::{Cell, Segment};
pub use term::{Field, Sort, Term, Var};
