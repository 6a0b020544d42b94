//! The commands of a script. `set-info` is skipped unread, and `:status` with it.

use super::Query;
use super::refusal::Refusal;
use super::sexpr::{Sexpr, parse};
use super::signature::{Parameters, Signature, Symbol, Type};
use super::translate::{Translation, truth};
use crate::syntax::{Span, SyntaxError};
use crate::{Atom, Cell, Field, Formula, Parts, Segment, Sort, Term, Var};

/// The `check-sat` queries of a script, in order.
pub fn read(text: &str) -> Result<Vec<Query>, SyntaxError> {
    let commands = parse(text)?;
    let mut script = Script::default();
    let mut outer: Vec<(Script, usize)> = Vec::new();
    let mut queries = Vec::new();
    for command in &commands {
        let application = command.list().and(command.application());
        match application.ok_or_else(|| command.malformed("a command", "(check-sat)"))? {
            ("check-sat", []) => queries.push(script.query()?),
            ("exit", _) => break,
            ("reset", _) => (script, outer) = (Script::default(), Vec::new()),
            ("push", count) => outer.push((script.clone(), levels(command, count)?)),
            ("pop", count) => {
                let mut left = levels(command, count)?;
                while left > 0 {
                    let unmatched =
                        || SyntaxError::new(command.span, "this `pop` has no `push`").hint("remove it");
                    let (saved, pushed) = outer.pop().ok_or_else(unmatched)?;
                    if pushed > left {
                        outer.push((saved.clone(), pushed - left));
                    }
                    (script, left) = (if pushed > 0 { saved } else { script }, left.saturating_sub(pushed));
                }
            }
            (name, _) if name.starts_with("set-") || name.starts_with("get-") || name == "echo" => {}
            (name, operands) => script.command(command, name, operands)?,
        }
    }
    if queries.is_empty() {
        let end = commands.last().map_or(Span::default(), |command| command.span.after());
        return Err(SyntaxError::new(end, "the script asks nothing").hint("end it with `(check-sat)`"));
    }
    Ok(queries)
}

fn levels(command: &Sexpr, count: &[Sexpr]) -> Result<usize, SyntaxError> {
    let written = count.first().map_or(Some(1), |count| count.atom()?.parse().ok());
    written.ok_or_else(|| command.malformed("a `push` or `pop`", "(push 1)"))
}

#[derive(Clone, Default)]
struct Script<'a> {
    signature: Signature<'a>,
    assertions: Vec<&'a Sexpr<'a>>,
}

fn refused(name: &Sexpr, why: String) -> Symbol<'static> {
    let hint = "the one inductive predicate that the prover has is the acyclic list segment";
    Symbol::Unsupported(SyntaxError::new(name.span, why).hint(hint))
}

impl<'a> Script<'a> {
    fn command(
        &mut self,
        command: &'a Sexpr<'a>,
        name: &str,
        operands: &'a [Sexpr<'a>],
    ) -> Result<(), SyntaxError> {
        let items = |sexpr: &'a Sexpr<'a>| sexpr.list().ok_or_else(|| sexpr.malformed("a list", "(...)"));
        let named = |sexpr: &'a Sexpr<'a>| {
            sexpr.application().map(|(name, _)| name).ok_or_else(|| sexpr.malformed("a name", "x"))
        };
        match (name, operands) {
            ("assert", [formula]) => self.assertions.push(formula),
            ("declare-sort", [name, ..]) => {
                _ = self.signature.sorts.insert(named(name)?, Type::Named(named(name)?))
            }
            ("define-sort", [name, _, meaning]) => {
                _ = self.signature.sorts.insert(named(name)?, self.signature.type_of(meaning)?)
            }
            ("declare-const", [name, sort]) => self.constant(name, sort)?,
            ("declare-fun", [name, arguments, sort]) if items(arguments)?.is_empty() => {
                self.constant(name, sort)?
            }
            ("declare-fun", [name, _, _]) => {
                self.signature.declare(
                    name,
                    refused(name, format!("the uninterpreted function `{}` is not supported", named(name)?)),
                )?;
            }
            ("declare-datatype", [name, constructors]) => {
                self.datatypes(&[named(name)?], std::slice::from_ref(constructors))?
            }
            ("declare-datatypes", [names, definitions])
                if items(names)?.len() == items(definitions)?.len() =>
            {
                self.datatypes(
                    &items(names)?.iter().map(named).collect::<Result<Vec<_>, _>>()?,
                    items(definitions)?,
                )?;
            }
            ("declare-heap", pairs @ [_, ..]) => {
                for pair in pairs {
                    let [location, content] = items(pair)? else {
                        return Err(pair.malformed("a pair of sorts", "(Location Content)"));
                    };
                    self.signature
                        .heap
                        .push((self.signature.type_of(location)?, self.signature.type_of(content)?));
                }
            }
            ("define-fun", [name, parameters, _, body]) if occurrences(body, named(name)?) == 0 => {
                self.signature.declare(name, Symbol::Macro(self.signature.parameters(parameters)?, body))?;
            }
            ("define-fun" | "define-fun-rec", [name, parameters, _, body]) => {
                self.inductive(name, parameters, body)?
            }
            ("define-funs-rec", [heads, bodies]) if items(heads)?.len() == items(bodies)?.len() => {
                let heads = items(heads)?.iter().map(|head| match items(head)? {
                    [name, parameters, _] => Ok((name, parameters)),
                    _ => Err(head.malformed("the head of a definition", "(name ((x Sort)) Bool)")),
                });
                for (head, body) in heads.zip(items(bodies)?) {
                    let (name, parameters) = head?;
                    self.inductive(name, parameters, body)?;
                }
            }
            _ => {
                let error = SyntaxError::new(command.span, format!("cannot read this `{name}` command"));
                return Err(error.hint("scripts consist of `declare-…`, `define-…`, `assert` and `check-sat` in the syntax of SL-COMP 2018"));
            }
        }
        Ok(())
    }

    fn constant(&mut self, name: &Sexpr<'a>, sort: &Sexpr<'a>) -> Result<(), SyntaxError> {
        self.signature.constants += 1;
        self.signature
            .declare(name, Symbol::Constant(self.signature.constants, self.signature.type_of(sort)?))
    }

    fn datatypes(&mut self, names: &[&'a str], definitions: &'a [Sexpr<'a>]) -> Result<(), SyntaxError> {
        self.signature.sorts.extend(names.iter().map(|&name| (name, Type::Named(name))));
        self.signature.datatypes.extend(names);
        for (&datatype, definition) in names.iter().zip(definitions) {
            let malformed = || definition.malformed("a list of constructors", "((node (next Ref)))");
            let constructors = definition.list().ok_or_else(malformed)?;
            for constructor in constructors {
                let (name, fields) = constructor
                    .list()
                    .map_or(Some((constructor, &[][..])), <[_]>::split_first)
                    .ok_or_else(malformed)?;
                let field = |field: &Sexpr<'a>| match field.list() {
                    Some([_, sort]) => self.signature.type_of(sort),
                    _ => Err(malformed()),
                };
                let symbol = match constructors.len() {
                    1 => Symbol::Constructor(datatype, fields.iter().map(field).collect::<Result<_, _>>()?),
                    _ => refused(
                        name,
                        format!("`{datatype}` has several constructors, which is not supported"),
                    ),
                };
                self.signature.declare(name, symbol)?;
            }
        }
        Ok(())
    }

    /// Declares a recursive predicate: as a segment if its body says so, whatever its names.
    fn inductive(
        &mut self,
        name: &Sexpr<'a>,
        parameters: &Sexpr<'a>,
        body: &Sexpr<'a>,
    ) -> Result<(), SyntaxError> {
        let text = name.atom().unwrap_or_default();
        let other = refused(name, format!("the inductive predicate `{text}` is no acyclic list segment"));
        self.signature.declare(name, other.clone())?;
        let parameters = self.signature.parameters(parameters)?;
        let known = self.signature.link;
        let widths = self
            .signature
            .symbols
            .values()
            .map(|symbol| if let Symbol::Constructor(_, fields) = symbol { fields.len() } else { 1 });
        for link in known.map_or(0..widths.max().unwrap_or(1), |link| link..link + 1) {
            for reversed in [false, true] {
                self.signature.link = Some(link);
                self.signature.symbols.insert(text, Symbol::Segment(reversed));
                if occurrences(body, text) == 1 && self.defines_segment(&parameters, reversed, body) {
                    return Ok(());
                }
            }
        }
        self.signature.link = known;
        self.signature.symbols.insert(text, other);
        Ok(())
    }

    /// Whether `body`, with its one recursive call read as a segment, is the definition of a segment.
    fn defines_segment(&self, parameters: &Parameters<'a>, reversed: bool, body: &Sexpr<'a>) -> bool {
        let [from, to] =
            [0, 1].map(|index| Term::from(Var::free(index + self.signature.constants + 1, Sort::Word)));
        let next = Term::from(Var::existential(0, Sort::Word));
        let empty = Parts { pure: vec![Atom::Eq(from, to)], ..Parts::default() };
        let cells = vec![Cell::new(from).with(Field::NEXT, next)];
        let longer = Parts {
            cells,
            segments: vec![Segment { from: next, to }],
            pure: vec![Atom::Ne(from, to)],
            junk: false,
        };
        let mut translation = Translation::new(&self.signature);
        let values = if reversed { [to, from] } else { [from, to] };
        translation.bound =
            parameters.iter().zip(values).map(|(&(name, of), value)| (name, value, of)).collect();
        parameters.len() == 2
            && translation.formula(body).is_ok_and(|found| close(found) == close(vec![empty, longer]))
    }

    fn query(&self) -> Result<Query, SyntaxError> {
        let mut translation = Translation::new(&self.signature);
        let (mut positive, mut negated) = (vec![truth()], Vec::new());
        let mut unsupported = None;
        let mut waiting = self.assertions.clone();
        waiting.reverse();
        while let Some(assertion) = waiting.pop() {
            let added = match assertion.application() {
                Some(("and", operands)) => {
                    waiting.extend(operands.iter().rev());
                    continue;
                }
                Some(("not", [inner])) => match inner.application() {
                    Some(("not", [twice])) => {
                        waiting.push(twice);
                        continue;
                    }
                    Some(("=>", [premises @ .., conclusion])) if !premises.is_empty() => {
                        waiting.extend(premises.iter().rev());
                        translation.formula(conclusion).map(|disjuncts| negated.extend(disjuncts))
                    }
                    Some(("=" | "distinct", _)) => translation.conjoin(&mut positive, assertion),
                    _ => translation.formula(inner).map(|disjuncts| negated.extend(disjuncts)),
                },
                _ => translation.conjoin(&mut positive, assertion),
            };
            match added {
                Ok(()) => {}
                Err(Refusal::Invalid(error)) => return Err(error),
                Err(Refusal::Unsupported(what)) => unsupported = unsupported.or(Some(what)),
            }
        }
        Ok(Query(unsupported.map_or_else(|| Ok((close(positive), close(negated))), Err)))
    }
}

fn close(disjuncts: Vec<Parts>) -> Formula {
    disjuncts.into_iter().filter_map(Parts::close).collect()
}

fn occurrences(sexpr: &Sexpr, name: &str) -> usize {
    sexpr.list().map_or(usize::from(sexpr.atom() == Some(name)), |items| {
        items.iter().map(|item| occurrences(item, name)).sum()
    })
}
