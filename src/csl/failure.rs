//! How a proof can fail.

use biabduce_prover::{Access, Cell, Field, Formula, GaveUp, Heap, Var};

use crate::lang::{ObjectId, ProcId, ResourceId, Span, ThreadId, TokenId, Unit};

pub type Outcome<T = ()> = Result<T, Halt>;

#[derive(Clone, Debug)]
pub enum Halt {
    Failed(Box<Failure>),
    GaveUp(GaveUp),
}

impl From<GaveUp> for Halt {
    fn from(reason: GaveUp) -> Halt {
        Halt::GaveUp(reason)
    }
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Halt {
        Halt::Failed(Box::new(failure))
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub span: Span,
    /// The thread or procedure whose proof fails.
    pub unit: Unit,
    pub obligation: Obligation,
    pub needed: Option<Formula>,
    pub held: Option<Heap>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touch {
    Read(Field),
    Write(Field),
    Dispose,
}

impl Touch {
    pub(super) fn is_allowed(self, cell: &Cell) -> bool {
        match self {
            Touch::Read(field) => cell.permission().to(field) != Access::Denied,
            Touch::Write(field) => cell.permission().to(field) == Access::Own,
            Touch::Dispose => cell.is_whole(),
        }
    }
}

/// What was to be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obligation {
    /// The thread owns the cell that it touches.
    Access(Touch),
    Assertion,
    /// A divisor is not zero.
    Divisor,
    /// A region restores the invariant.
    Release(ResourceId),
    /// The thread holds what the spec of a region asks for.
    Region(ResourceId),
    LoopEntry,
    LoopBody,
    Precondition(ProcId),
    Postcondition(ProcId),
    /// `init` leaves what the invariant describes.
    Establish(ResourceId),
    /// `init` leaves what the thread requires, for each of its copies.
    Start(ThreadId),
    /// `init` ends with what it ensures.
    Initialized,
    /// What `init` ensures gives what the thread requires.
    Ensured(ThreadId),
    /// An invariant mentions only its resource's variables and read-only ones.
    InvariantScope(ResourceId, Var),
    /// A precondition mentions only its thread's variables and read-only ones.
    PreconditionScope(ThreadId, Var),
    /// What a token lends or promises is said in the variables of its resource and in read-only ones.
    TokenScope(TokenId, Var),
    /// What outlasts a step has no permission to read, and a promise has no cell.
    Lasting,
    /// No count of this token is negative, and `init` keeps none.
    Count(TokenId),
    /// The first to take this token has what it lends.
    Loan(TokenId),
    /// What a loan is said in stays as it is while the token is out.
    Frozen(TokenId),
    /// A region keeps the promise of this token, to its own thread and to every other.
    Promise(TokenId),
    /// Parallel calls share no variable that one of them writes.
    Disjoint(Var),
    /// The contract of a recursive or parallel call describes that call.
    Modular(ProcId),
    /// The thread holds the mutex that it releases, or whose variable it uses.
    Locked(ResourceId),
    /// The thread owns or holds the cell whose mutex it takes, for as long as it has that.
    Lockable(ResourceId),
    /// A formula of this object holds when the thread lets go of it.
    Object(ObjectId),
    /// The thread has the handle that it joins.
    Handle,
    /// The contract of a forked procedure speaks only of what another thread can have.
    Detached(ProcId),
    /// Every thread has been joined.
    Alone,
    /// A part of a cell is not also inside a predicate.
    Apart,
}

impl Obligation {
    /// Whether the program itself asks for it, whatever its proof is.
    pub fn is_of_the_program(self) -> bool {
        matches!(
            self,
            Obligation::Access(_)
                | Obligation::Assertion
                | Obligation::Divisor
                | Obligation::Handle
                | Obligation::Locked(_)
        )
    }
}

/// A cell that the proof lets go of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leak {
    pub span: Span,
    pub unit: Unit,
    /// The variable that pointed to it last.
    pub holder: Option<Var>,
}
