//! Questions about heaps that call inductive predicates.
//!
//! A proof unfolds calls on the left (`cases`), and folds them on the right (`matching`) by their
//! rules or by lemmas. A lemma is guessed from the definitions (`conjecture`), and proved by
//! induction before it is used (`induction`).

mod bases;
mod cases;
mod conjecture;
mod countermodel;
mod define;
mod effort;
mod facts;
mod hypothesis;
mod induction;
mod matching;
mod questions;
mod roots;
mod sequent;
mod side_conditions;

pub(crate) use define::Abstraction;
pub use define::Definition;
