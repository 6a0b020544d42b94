//! The commands that declare and define names.

use super::sexpr::Sexpr;
use super::signature::{Parameters, Signature, Symbol, Type};
use super::translate::{Translation, close};
use crate::syntax::SyntaxError;
use crate::{Atom, Cell, Field, Parts, Segment, Sort, Term, Var};

fn refused(name: &Sexpr, why: String) -> Symbol<'static> {
    let hint = "the one inductive predicate that the prover has is the acyclic list segment";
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
            ("define-fun" | "define-fun-rec", [name, parameters, _, body]) => {
                self.inductive(&[(name, parameters, body)])?
            }
            ("define-funs-rec", [heads, bodies]) if heads.items()?.len() == bodies.items()?.len() => {
                let definition = |(head, body): (&'a Sexpr<'a>, _)| match head.items()? {
                    [name, parameters, _] => Ok((name, parameters, body)),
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

    /// Declares recursive predicates: each as a segment if its body says so, whatever its names.
    fn inductive(&mut self, definitions: &[(&Sexpr<'a>, &Sexpr<'a>, &Sexpr<'a>)]) -> Result<(), SyntaxError> {
        for (name, ..) in definitions {
            let why = format!("the inductive predicate `{}` is no acyclic list segment", name.name()?);
            self.declare(name, refused(name, why))?;
        }
        for &(name, parameters, body) in definitions {
            let (parameters, before) = (self.parameters(parameters)?, self.mark());
            let links = self.link.map_or(0..self.widest.max(1), |link| link..link + 1);
            let is_linear = occurrences(body, name.name()?) == 1;
            for (link, reversed) in links.flat_map(|link| [(link, false), (link, true)]).filter(|_| is_linear)
            {
                self.link = Some(link);
                self.redeclare(name, Symbol::Segment(reversed))?;
                if self.defines_segment(&parameters, reversed, body) {
                    break;
                }
                self.undo(before);
            }
        }
        Ok(())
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
            && translation.formula(body).is_ok_and(|found| close(found) == close(vec![empty, longer]))
    }
}

fn occurrences(sexpr: &Sexpr, name: &str) -> usize {
    sexpr.list().map_or(usize::from(sexpr.symbol() == Some(name)), |items| {
        items.iter().map(|item| occurrences(item, name)).sum()
    })
}
