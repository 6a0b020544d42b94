//! A program as it was written, in either dialect, before names are resolved.

use biabduce_prover::syntax::{AssertionSyntax, DefinitionSyntax, Name};

use super::{Copies, Operator, Span};

#[derive(Clone, Debug)]
pub enum Item<'a> {
    /// The span ends where an invariant would be written.
    Resource {
        name: Name<'a>,
        variables: Vec<Name<'a>>,
        invariant: Option<AssertionSyntax<'a>>,
        head: Span,
    },
    Shared(Vec<Name<'a>>),
    Conditions(Vec<Name<'a>>),
    /// Auxiliary variables.
    Ghost(Vec<Name<'a>>),
    Token(Box<TokenSyntax<'a>>),
    Object(Box<ObjectSyntax<'a>>),
    Predicate(DefinitionSyntax<'a>),
    Init {
        keyword: Span,
        locals: Vec<Name<'a>>,
        contract: Option<(AssertionSyntax<'a>, AssertionSyntax<'a>)>,
        body: Block<'a>,
    },
    Proc(Routine<'a>),
    /// A thread or an `op`.
    Thread {
        routine: Routine<'a>,
        is_op: bool,
        copies: Copies,
        requires: Option<AssertionSyntax<'a>>,
    },
}

#[derive(Clone, Debug)]
pub struct TokenSyntax<'a> {
    pub name: Name<'a>,
    pub values: Vec<Name<'a>>,
    pub home: Option<Name<'a>>,
    pub is_unique: bool,
    /// It ends where the two formulas would be written.
    pub head: Span,
    pub promises: Option<AssertionSyntax<'a>>,
    pub lends: Option<AssertionSyntax<'a>>,
}

#[derive(Clone, Debug)]
pub struct ObjectSyntax<'a> {
    pub name: Name<'a>,
    /// The cell, and then fields.
    pub parameters: Vec<Name<'a>>,
    pub frozen: Vec<Name<'a>>,
    pub splits: Option<Vec<Name<'a>>>,
    pub roles: Vec<(Name<'a>, Option<Name<'a>>)>,
    pub is_for_good: bool,
    pub keeper: Option<Place<'a>>,
    pub lends: Option<AssertionSyntax<'a>>,
    pub guards: Vec<(Place<'a>, AssertionSyntax<'a>)>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Ghost<'a> {
    /// The only thread that runs it.
    pub thread: Option<Name<'a>>,
    /// Whether it runs when the `cas` of the next statement succeeds.
    pub awaits_cas: bool,
    pub block: Block<'a>,
}

#[derive(Clone, Debug)]
pub struct Routine<'a> {
    pub name: Name<'a>,
    pub parameters: Vec<Parameter<'a>>,
    /// Smallfoot declares its locals. In `.ccr` every name that is no global is one.
    pub locals: Vec<Name<'a>>,
    pub cases: Vec<(AssertionSyntax<'a>, AssertionSyntax<'a>)>,
    pub holds: Vec<(i64, Name<'a>)>,
    pub controls: Vec<Name<'a>>,
    /// It ends where a contract or precondition would be written.
    pub head: Span,
    pub body: Block<'a>,
}

#[derive(Clone, Copy, Debug)]
pub struct Parameter<'a> {
    pub name: Name<'a>,
    /// Smallfoot's value parameters. In `.ccr` the argument decides.
    pub by_value: bool,
}

#[derive(Clone, Debug)]
pub struct Block<'a> {
    pub statements: Vec<Statement<'a>>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Statement<'a> {
    pub kind: StatementKind<'a>,
    /// Of a compound statement, its head.
    pub span: Span,
}

#[derive(Clone, Debug)]
pub enum StatementKind<'a> {
    /// `None` is `new()`.
    Assign(Vec<(Place<'a>, Option<Expr<'a>>)>),
    Call(Option<Name<'a>>, Call<'a>),
    Parallel(Vec<Call<'a>>),
    Dispose(Expr<'a>),
    Cas(Expr<'a>),
    Skip,
    Assert(Expr<'a>),
    Assume(Expr<'a>),
    If(Expr<'a>, Block<'a>, Option<Block<'a>>),
    While(Expr<'a>, Option<AssertionSyntax<'a>>, Block<'a>),
    Fork(Option<Place<'a>>, Call<'a>),
    /// Without a mutex it is `atomic`.
    With(Option<Place<'a>>, Option<Expr<'a>>, Block<'a>),
    Break,
    Continue,
    Return(Option<Expr<'a>>),
    Ghost(Ghost<'a>),
}

#[derive(Clone, Debug)]
pub struct Call<'a> {
    pub name: Name<'a>,
    pub arguments: Vec<Expr<'a>>,
    /// In Smallfoot, how many arguments stand before the `;`.
    pub references: Option<usize>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug)]
pub struct Place<'a> {
    pub variable: Name<'a>,
    pub part: Part<'a>,
    pub span: Span,
}

impl<'a> From<Name<'a>> for Place<'a> {
    fn from(variable: Name<'a>) -> Self {
        Place { variable, part: Part::Whole, span: variable.span }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Part<'a> {
    Whole,
    /// `[x]`
    Link,
    Field(Name<'a>),
}

#[derive(Clone, Debug)]
pub struct Expr<'a> {
    pub kind: ExprKind<'a>,
    pub span: Span,
    /// The longest way down to a leaf.
    pub height: u32,
}

#[derive(Clone, Debug)]
pub enum ExprKind<'a> {
    Read(Place<'a>),
    Cas(Place<'a>, Box<[Expr<'a>; 2]>),
    Int(i64),
    Nil,
    Bool(bool),
    Any,
    Not(Box<Expr<'a>>),
    Negate(Box<Expr<'a>>),
    Binary(Operator, Box<[Expr<'a>; 2]>),
}

pub fn any_statement(block: &Block, test: &impl Fn(&StatementKind) -> bool) -> bool {
    block.statements.iter().any(|statement| match &statement.kind {
        StatementKind::If(_, yes, no) => {
            any_statement(yes, test) || no.as_ref().is_some_and(|no| any_statement(no, test))
        }
        StatementKind::While(_, _, body) | StatementKind::With(_, _, body) => any_statement(body, test),
        other => test(other),
    })
}
