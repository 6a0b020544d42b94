//! The commands that declare and define names.

use super::refusal::{Outcome, Refusal, unsupported};
use super::sexpr::Sexpr;
use super::signature::{Parameters, Signature, Symbol, Type};
use super::translate::{Translation, close};
use crate::syntax::SyntaxError;
use crate::{Atom, Cell, Definition, Field, Parts, Predicate, Segment, Sort, Term, Var};

/// The name, the parameters, the result and the body of a recursive function.
type Defined<'s, 'a> = (&'s Sexpr<'a>, &'s Sexpr<'a>, &'s Sexpr<'a>, &'s Sexpr<'a>);

fn refused(name: &Sexpr, why: String) -> Symbol<'static> {
    let hint = "the prover has constants, records with one constructor, and inductive predicates";
    Symbol::Unsupported(SyntaxError::new(name.span, why).hint(hint))
}

impl<'a> Signature<'a> {
    pub fn declaration(
        &mut self,
        command: &'a Sexpr<'a>,
        name: &str,
        operands: &'a [Sexpr<'a>],
    ) -> Result<(), SyntaxError> {
        match (name, operands) {
            ("declare-sort", [name, ..]) => self.declare_sort(name, Type::Declared(name.name()?))?,
            ("define-sort", [name, _, meaning]) => self.declare_sort(name, self.type_of(meaning)?)?,
            ("declare-const", [name, sort]) => self.constant(name, sort)?,
            ("declare-fun", [name, arguments, sort]) if arguments.items()?.is_empty() => {
                self.constant(name, sort)?
            }
            ("declare-fun", [name, _, _]) => {
                self.declare(
                    name,
                    refused(name, format!("the uninterpreted function `{}` is not supported", name.name()?)),
                )?;
            }
            ("declare-datatype", [name, constructors]) => {
                self.datatypes(std::slice::from_ref(name), std::slice::from_ref(constructors))?
            }
            ("declare-datatypes", [names, definitions])
                if names.items()?.len() == definitions.items()?.len() =>
            {
                self.datatypes(names.items()?, definitions.items()?)?;
            }
            ("declare-heap", pairs @ [_, ..]) => {
                for pair in pairs {
                    let [location, content] = pair.items()? else {
                        return Err(pair.malformed("a pair of sorts", "(Location Content)"));
                    };
                    self.heap.push((self.type_of(location)?, self.type_of(content)?));
                }
            }
            ("define-fun", [name, parameters, _, body]) if occurrences(body, name.name()?) == 0 => {
                self.declare(name, Symbol::Macro(self.parameters(parameters)?, body))?;
            }
            ("define-fun" | "define-fun-rec", [name, parameters, result, body]) => {
                self.inductive(&[(name, parameters, result, body)])?
            }
            ("define-funs-rec", [heads, bodies]) if heads.items()?.len() == bodies.items()?.len() => {
                let definition = |(head, body): (&'a Sexpr<'a>, _)| match head.items()? {
                    [name, parameters, result] => Ok((name, parameters, result, body)),
                    _ => Err(head.malformed("the head of a definition", "(name ((x Sort)) Bool)")),
                };
                let definitions = heads.items()?.iter().zip(bodies.items()?).map(definition);
                self.inductive(&definitions.collect::<Result<Vec<_>, _>>()?)?
            }
            _ => {
                let error = SyntaxError::new(command.span, format!("cannot read this `{name}` command"));
                return Err(error.hint("scripts consist of `declare-…`, `define-…`, `assert` and `check-sat` in the syntax of SL-COMP 2018"));
            }
        }
        Ok(())
    }

    fn constant(&mut self, name: &Sexpr<'a>, sort: &Sexpr<'a>) -> Result<(), SyntaxError> {
        self.constants += 1;
        self.declare(name, Symbol::Constant(self.constants, self.type_of(sort)?))
    }

    /// Declares the terms inside `sexpr` that have a `:named` attribute.
    pub fn named_terms(&mut self, sexpr: &'a Sexpr<'a>) -> Result<(), SyntaxError> {
        sexpr.list().unwrap_or_default().iter().try_for_each(|item| self.named_terms(item))?;
        if let Some(("!", [term, attributes @ ..])) = sexpr.reserved() {
            for pair in attributes.windows(2).filter(|pair| pair[0].literal() == Some(":named")) {
                self.declare(&pair[1], Symbol::Macro(Vec::new(), term))?;
            }
        }
        Ok(())
    }

    /// Each head is a name, or a name and its arity.
    fn datatypes(&mut self, heads: &'a [Sexpr<'a>], definitions: &'a [Sexpr<'a>]) -> Result<(), SyntaxError> {
        let names = heads.iter().map(|head| head.list().and_then(<[_]>::first).unwrap_or(head));
        names.clone().try_for_each(|name| self.declare_sort(name, Type::Datatype(name.name()?)))?;
        for (datatype, definition) in names.map(Sexpr::name).zip(definitions) {
            let datatype = datatype?;
            let malformed = || definition.malformed("a list of constructors", "((node (next Ref)))");
            let constructors = definition.list().ok_or_else(malformed)?;
            for constructor in constructors {
                let (name, fields) = constructor
                    .list()
                    .map_or(Some((constructor, &[][..])), <[_]>::split_first)
                    .ok_or_else(malformed)?;
                let field = |field: &Sexpr<'a>| match field.list() {
                    Some([_, sort]) => self.type_of(sort),
                    _ => Err(malformed()),
                };
                let symbol = match constructors.len() {
                    1 => Symbol::Constructor(datatype, fields.iter().map(field).collect::<Result<_, _>>()?),
                    _ => refused(
                        name,
                        format!("`{datatype}` has several constructors, which is not supported"),
                    ),
                };
                self.widest = self.widest.max(fields.len());
                self.declare(name, symbol)?;
            }
        }
        Ok(())
    }

    /// Declares recursive predicates. One whose body says so is a segment, whatever its names.
    fn inductive(&mut self, definitions: &[Defined<'_, 'a>]) -> Result<(), SyntaxError> {
        let mut others = Vec::new();
        for &(name, ..) in definitions {
            self.declare(name, refused(name, format!("`{}` is not supported", name.name()?)))?;
        }
        for &defined in definitions {
            if !self.declare_segment(defined)? {
                others.push(defined);
            }
        }
        let types = |parameters| {
            Ok::<_, SyntaxError>(self.parameters(parameters)?.into_iter().map(|(_, of)| of).collect())
        };
        let types: Vec<Vec<Type>> =
            others.iter().map(|&(_, parameters, ..)| types(parameters)).collect::<Result<_, _>>()?;
        for (index, (&(name, ..), types)) in others.iter().zip(&types).enumerate() {
            // Its rules fix the numbers of the fields.
            self.link.get_or_insert(0);
            self.redeclare(name, Symbol::Predicate(Predicate::being_defined(index), types.clone()))?;
        }
        let symbols = match others.iter().map(|&defined| self.definition(defined)).collect() {
            Ok(all) => Predicate::define(all)
                .into_iter()
                .zip(types)
                .map(|(it, types)| Symbol::Predicate(it, types))
                .collect(),
            // Even a faulty one leaves the queries that do not use it their answers.
            Err(Refusal::Unsupported(why) | Refusal::Invalid(why)) => {
                vec![Symbol::Unsupported(why); others.len()]
            }
        };
        others.iter().zip(symbols).try_for_each(|(&(name, ..), symbol)| self.redeclare(name, symbol))
    }

    fn definition(&self, (name, parameters, result, body): Defined<'_, 'a>) -> Outcome<Definition> {
        let formals = self.parameters(parameters)?;
        if self.type_of(result)? != Type::Bool {
            return unsupported(name.span, "a recursive function that is no predicate");
        }
        if formals.len() > Predicate::MOST_PARAMETERS {
            return unsupported(parameters.span, "a predicate with this many parameters");
        }
        formals.iter().try_for_each(|&(_, of)| self.require_plain(of, parameters.span))?;
        let mut translation = Translation::new(self);
        // Above the constants, so that those can be told from them.
        let first = self.constants + 1;
        let var = |index, of| Term::from(Var::free(first + index, self.sort(of)));
        translation.bound =
            formals.iter().zip(0..).map(|(&(name, of), index)| (name, var(index, of), of)).collect();
        let mut rules = translation.goal(body)?;
        for rule in &mut rules {
            if rule.junk {
                return unsupported(body.span, "a rule that allows any heap, for want of `emp`,");
            }
            if rule.free_vars().any(|var| var.index() < first) {
                return unsupported(body.span, "a declared constant inside a predicate");
            }
            rule.substitute(|var| {
                if var.is_existential() { var } else { Var::free(var.index() - first, var.sort()) }.into()
            });
        }
        let parameters = formals.iter().map(|&(name, of)| (name.to_owned(), self.sort(of))).collect();
        Ok(Definition::new(name.name()?, parameters, close(rules)))
    }

    /// Declares a predicate as a segment, and says whether it is one.
    fn declare_segment(&mut self, (name, parameters, _, body): Defined<'_, 'a>) -> Result<bool, SyntaxError> {
        let (parameters, before) = (self.parameters(parameters)?, self.mark());
        let links = self.link.map_or(0..self.widest.max(1), |link| link..link + 1);
        let is_linear = occurrences(body, name.name()?) == 1;
        for (link, reversed) in links.flat_map(|link| [(link, false), (link, true)]).filter(|_| is_linear) {
            self.link = Some(link);
            self.redeclare(name, Symbol::Segment(reversed))?;
            if self.defines_segment(&parameters, reversed, body) {
                return Ok(true);
            }
            self.undo(before);
        }
        Ok(false)
    }

    /// Whether `body`, with its one recursive call read as a segment, is the definition of a segment.
    fn defines_segment(&self, parameters: &Parameters<'a>, reversed: bool, body: &Sexpr<'a>) -> bool {
        let [from, to] = [0, 1].map(|index| Term::from(Var::free(index + self.constants + 1, Sort::Word)));
        let next = Term::from(Var::existential(0, Sort::Word));
        let empty = Parts { pure: vec![Atom::Eq(from, to)], ..Parts::default() };
        let cells = vec![Cell::new(from).with(Field::NEXT, next)];
        let longer = Parts {
            cells,
            segments: vec![Segment { from: next, to }],
            pure: vec![Atom::Ne(from, to)],
            junk: false,
        };
        let mut translation = Translation::new(self);
        let values = if reversed { [to, from] } else { [from, to] };
        translation.bound =
            parameters.iter().zip(values).map(|(&(name, of), value)| (name, value, of)).collect();
        parameters.len() == 2
            && translation
                .whole(body)
                .is_ok_and(|found| close(found) == close(vec![empty.into(), longer.into()]))
    }
}

fn occurrences(sexpr: &Sexpr, name: &str) -> usize {
    sexpr.list().map_or(usize::from(sexpr.symbol() == Some(name)), |items| {
        items.iter().map(|item| occurrences(item, name)).sum()
    })
}
