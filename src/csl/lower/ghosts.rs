//! Ghost code, and the bookkeeping that keeps the law of `tokens.rs`.

use biabduce_prover::{Sort, Term, Var};

use super::{Lowering, emit, step};
use crate::csl::code::{Block, Command, Condition, Primitive, Step, TokenStep};
use crate::lang::{Arithmetic, Call, Copies, ExprKind, Ghost, Recount, Relation, Span, TokenId, Unit};

const ZERO: Term = Term::Int(0);

fn on_token(token: TokenId, what: TokenStep, span: Span) -> Step {
    step(Command::Token(token, what), span)
}

fn compare(var: Var, relation: Relation) -> Condition {
    Condition::Compare(relation, var.into(), ZERO)
}

fn when(test: Condition, then: Step) -> Step {
    let span = then.span;
    step(Command::If(test, vec![then], Block::new()), span)
}

impl Lowering<'_> {
    pub(super) fn ghost(&mut self, ghost: &Ghost, span: Span, out: &mut Block) {
        let mut steps = self.block(&ghost.block);
        steps.iter_mut().for_each(|step| step.is_statement = false);
        let command = match ghost.thread {
            Some(thread) => Command::Only(thread, steps),
            None => Command::Sequence(steps),
        };
        match ghost.cas {
            Some(region) => self.on_success.push((region, step(command, span))),
            None => out.push(step(command, span)),
        }
    }

    pub(super) fn recount(&mut self, recount: &Recount, span: Span, out: &mut Block) {
        let &Recount { token, count, source, ref value } = recount;
        let (info, [count, source]) =
            (&self.program.tokens[token], [count, source].map(|it| self.program.var(it)));
        let is_given_up = matches!(value.kind, ExprKind::Int(0));
        let (value, gain) = (self.saved(value, out), self.temporary(count.sort()));
        emit(out, Primitive::Compute(gain, Arithmetic::Subtract, value.into(), count.into()), span);
        emit(out, Primitive::Copy(count, value.into()), span);
        out.push(on_token(token, TokenStep::Covered(count), span));
        out.extend(info.roots.is_some().then(|| on_token(token, TokenStep::Forget, span)));
        if info.total().is_some_and(|total| self.program.var(total) == source) {
            self.issue(token, source, gain.into(), span, out);
        } else {
            emit(out, Primitive::Compute(source, Arithmetic::Subtract, source.into(), gain.into()), span);
            out.push(on_token(token, TokenStep::Covered(source), span));
        }
        self.borrow_if_held(token, span, out);
        // Values mean nothing without their token, and would only keep states apart.
        for &[own, _] in info.values.iter().filter(|_| is_given_up) {
            emit(out, Primitive::Havoc(self.program.var(own)), span);
        }
    }

    /// Adds `amount` to the `total`. The loan is made when that leaves zero, and ends when it comes back there.
    fn issue(&mut self, token: TokenId, total: Var, amount: Term, span: Span, out: &mut Block) {
        let before = self.temporary(total.sort());
        emit(out, Primitive::Copy(before, total.into()), span);
        emit(out, Primitive::Compute(total, Arithmetic::Add, total.into(), amount), span);
        if self.program.tokens[token].roots.is_some() {
            for (none, some, what) in [(before, total, TokenStep::Lend), (total, before, TokenStep::Reclaim)]
            {
                let both = [compare(none, Relation::Equal), compare(some, Relation::NotEqual)];
                out.push(when(Condition::And(Box::new(both)), on_token(token, what, span)));
            }
        }
    }

    fn borrow_if_held(&self, id: TokenId, span: Span, out: &mut Block) {
        let token = &self.program.tokens[id];
        let is_held = compare(self.program.var(token.own), Relation::Greater);
        out.extend(token.roots.is_some().then(|| when(is_held, on_token(id, TokenStep::Borrow, span))));
    }

    /// Keeps back the tokens that parallel calls do not take along. They start with those that they do, and
    /// end with the sum of all they then have.
    pub(super) fn deal_tokens(&mut self, calls: &[Call], span: Span, before: &mut Block, after: &mut Block) {
        let bodies = calls.iter().map(|call| &self.program.procs[call.callee].body);
        for (id, token) in self.program.tokens.iter() {
            if bodies.clone().any(|body| body.effects.writes(token.own)) {
                let dealt = bodies
                    .clone()
                    .filter_map(|body| body.holds.get(&id))
                    .fold(0, |a: i64, &b| a.saturating_add(b));
                let (own, kept) = (self.program.var(token.own), self.temporary(Sort::Int));
                emit(
                    before,
                    Primitive::Compute(own, Arithmetic::Subtract, own.into(), Term::Int(dealt)),
                    span,
                );
                before.push(on_token(id, TokenStep::Covered(own), span));
                emit(before, Primitive::Copy(kept, own.into()), span);
                emit(after, Primitive::Compute(own, Arithmetic::Add, own.into(), kept.into()), span);
                self.borrow_if_held(id, span, after);
            }
        }
    }

    /// Sets what the running code holds of a token, and with that what it may read.
    pub(super) fn set_count(&self, id: TokenId, count: Term, span: Span, out: &mut Block) {
        let token = &self.program.tokens[id];
        emit(out, Primitive::Copy(self.program.var(token.own), count), span);
        out.extend(token.roots.is_some().then(|| on_token(id, TokenStep::Forget, span)));
        self.borrow_if_held(id, span, out);
    }

    /// Keeps back the tokens that a forked thread does not start with.
    pub(super) fn deal_to_thread(&mut self, call: &Call, span: Span, before: &mut Block, after: &mut Block) {
        let program = self.program;
        for id in program.tokens_of(call.callee) {
            let dealt = program.procs[call.callee].body.holds.get(&id).copied().unwrap_or(0);
            let (own, kept) = (program.var(program.tokens[id].own), self.temporary(Sort::Int));
            emit(before, Primitive::Compute(own, Arithmetic::Subtract, own.into(), Term::Int(dealt)), span);
            before.extend((dealt > 0).then(|| on_token(id, TokenStep::Covered(own), span)));
            emit(before, Primitive::Copy(kept, own.into()), span);
            self.set_count(id, Term::Int(dealt), span, before);
            self.set_count(id, kept.into(), span, after);
        }
    }

    /// No token is out before `init`, and a thread starts with those that it `holds`.
    pub(super) fn prologue(&mut self) -> Block {
        let (program, body, mut out) = (self.program, self.program.body(self.unit), Block::new());
        for (id, token) in program.tokens.iter() {
            let (own, held) = (program.var(token.own), body.holds.get(&id).copied().unwrap_or(0));
            let is_used = body.effects.variables.contains_key(&token.own);
            let span = match self.unit {
                Unit::Proc(_) => return out,
                Unit::Thread(thread) => program.threads[thread].head,
                Unit::Init => token.head,
            };
            let mut steps = Block::new();
            is_used.then(|| emit(&mut steps, Primitive::Copy(own, Term::Int(held)), span));
            if self.unit == Unit::Init {
                let balances = token.total().into_iter().chain(token.purses.values().copied());
                balances.for_each(|it| emit(&mut steps, Primitive::Copy(program.var(it), ZERO), span));
                steps.push(on_token(id, TokenStep::Forget, span));
            } else if held > 0 && token.roots.is_some() {
                steps.push(on_token(id, TokenStep::Borrow, span));
            }
            out.extend((!steps.is_empty()).then(|| step(Command::Sequence(steps), span)));
        }
        out
    }

    /// At its end, `init` issues what the threads hold.
    pub(super) fn epilogue(&mut self) -> Block {
        let (program, is_init, mut out) = (self.program, self.unit == Unit::Init, Block::new());
        for (id, token) in program.tokens.iter().filter(|_| is_init) {
            let (span, mut steps) = (token.head, Block::new());
            steps.extend(
                program.init.effects.writes(token.own).then(|| on_token(id, TokenStep::Returned, span)),
            );
            for (thread, &each) in
                program.threads.values().filter_map(|it| Some((it, it.body.holds.get(&id)?)))
            {
                let Some(total) = token.total() else { continue };
                let amount = self.temporary(Sort::Int);
                match thread.copies {
                    Copies::Exactly(count) => {
                        emit(&mut steps, Primitive::Copy(amount, Term::Int(count.into())), span)
                    }
                    // A run without any copy is one in which a copy takes no step.
                    Copies::Any => {
                        emit(&mut steps, Primitive::Havoc(amount), span);
                        steps.push(step(Command::Assume(compare(amount, Relation::Greater)), span));
                    }
                }
                emit(
                    &mut steps,
                    Primitive::Compute(amount, Arithmetic::Multiply, amount.into(), Term::Int(each)),
                    span,
                );
                self.issue(id, program.var(total), amount.into(), span, &mut steps);
            }
            steps.extend(
                (token.home.is_none() && token.roots.is_some()).then(|| on_token(id, TokenStep::Lend, span)),
            );
            out.extend((!steps.is_empty()).then(|| step(Command::Sequence(steps), span)));
        }
        out
    }
}
