//! Formulas and models as text that parses back to the same meaning.

mod sums;

use itertools::Itertools;
use pretty::RcDoc;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Access, Atom, Call, Cell, Conjuncts, Constraint, Field, Heap, Lender, Model, Predicate, Segment, Sort,
    Term, Value, Var,
};
use sums::{Spelling, number};

/// The names of free variables and fields.
pub trait Names {
    /// The name of a free variable, primes included.
    fn var(&self, var: Var) -> String;

    /// The name of a field.
    fn field(&self, field: Field) -> String;

    /// The name of a lender.
    fn lender(&self, lender: Lender) -> String {
        format!("lender{}", lender.0)
    }

    /// Whether `address |-> v` speaks of `field`, as it does of the link field elsewhere.
    fn is_content(&self, _field: Field) -> bool {
        false
    }

    /// If a cell with `field` set is written `t |-> name(…)`, that name and the fields of the arguments.
    fn record(&self, _field: Field) -> Option<(String, Vec<Field>)> {
        None
    }

    /// Whether an existential must not be called `name`.
    fn is_taken(&self, _name: &str) -> bool {
        false
    }
}

/// The names inside a definition.
struct Formals<'a> {
    predicate: &'a Predicate,
    outer: &'a dyn Names,
}

impl Names for Formals<'_> {
    fn var(&self, var: Var) -> String {
        self.predicate.parameters()[var.index() as usize].0.clone()
    }

    fn field(&self, field: Field) -> String {
        self.outer.field(field)
    }

    fn record(&self, field: Field) -> Option<(String, Vec<Field>)> {
        self.outer.record(field)
    }
}

/// Which symbols to print.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Notation {
    /// `(¬full ∧ emp) ∨ (full ∧ c ↦ _)`
    #[default]
    Unicode,
    /// `!full && emp || full && c |-> _`
    Ascii,
}

impl Notation {
    /// The one of two spellings that belongs to this notation.
    pub fn pick<'a>(self, unicode: &'a str, ascii: &'a str) -> &'a str {
        if self == Notation::Unicode { unicode } else { ascii }
    }
}

/// Prints formulas and models.
#[derive(Clone, Copy)]
pub struct Printer<'a> {
    /// What things are called.
    pub names: &'a dyn Names,
    /// Which symbols to use.
    pub notation: Notation,
}

type Doc = RcDoc<'static>;

impl Printer<'_> {
    /// The disjunction of `disjuncts` on one line.
    pub fn line(&self, disjuncts: &[Heap]) -> String {
        self.wrapped(disjuncts, usize::MAX / 4)
    }

    /// Like [`Printer::line`], but broken before `∨`, and if need be before `∧` and `∗`, to fit `width`.
    pub fn wrapped(&self, disjuncts: &[Heap], width: usize) -> String {
        self.disjunction(disjuncts, width, false)
    }

    /// The two sides of the definition of `predicate`. Its rules are broken to fit `width`.
    pub fn definition(&self, predicate: &Predicate, width: usize) -> [String; 2] {
        let names = &Formals { predicate, outer: self.names };
        let parameters = predicate.parameters().iter().map(|(name, _)| name).join(", ");
        let rules = Printer { names, ..*self }.disjunction(&predicate.rules(), width, true);
        [format!("{}({parameters})", predicate.name()), rules]
    }

    fn disjunction(&self, disjuncts: &[Heap], width: usize, names_by_field: bool) -> String {
        let or = RcDoc::line().append(self.notation.pick("∨ ", "|| "));
        let parts = disjuncts.iter().map(|heap| match self.disjunct(heap, names_by_field) {
            (doc, 2..) if disjuncts.len() > 1 && self.notation == Notation::Unicode => {
                RcDoc::text("(").append(doc).append(")")
            }
            (doc, _) => doc,
        });
        let doc =
            if disjuncts.is_empty() { RcDoc::text("false") } else { RcDoc::intersperse(parts, or).group() };
        doc.pretty(width).to_string()
    }

    /// One disjunct, and the number of its conjuncts.
    fn disjunct(&self, heap: &Heap, names_by_field: bool) -> (Doc, usize) {
        let (heap, mut scope) = (heap.conjuncts(), Scope::new(*self, heap.conjuncts()));
        if names_by_field {
            scope.name_by_field();
        }
        let in_segment = |atom: &Atom| segments(heap).any(|s| Atom::Ne(s.from, s.to).oriented() == *atom);
        let by_variable = |atom: &&Atom| {
            (atom.terms().into_iter().filter_map(Term::var).min(), matches!(atom, Atom::Le(Term::Var(_), ..)))
        };
        let pure = heap.pure.iter().filter(|atom| !in_segment(atom)).sorted_by_key(by_variable);
        let stated = heap.linear.iter().filter(|&constraint| !scope.inlined.values().contains(&constraint));
        let (equalities, others): (Vec<_>, Vec<_>) =
            stated.partition(|it| it.relation() == crate::syntax::Relation::Equal);
        let (first, last): (Vec<&Atom>, Vec<&Atom>) =
            pure.partition(|atom| heap.linear.is_empty() || !matches!(atom, Atom::Le(..)));
        let mut pure = first.into_iter().map(|&atom| scope.atom(atom)).collect_vec();
        pure.extend(equalities.into_iter().map(|it| scope.constraint(it)));
        pure.extend(last.into_iter().map(|&atom| scope.atom(atom)));
        pure.extend(others.into_iter().map(|it| scope.constraint(it)));
        let mut spatial = scope.by_access();
        if heap.junk || spatial.is_empty() {
            spatial.push(if heap.junk { "true" } else { "emp" }.to_owned());
        }
        let count = pure.len() + spatial.len();
        let joiner = |unicode, ascii| RcDoc::softline().append(self.notation.pick(unicode, ascii));
        let spatial = RcDoc::intersperse(spatial, joiner("∗ ", "* "));
        (
            RcDoc::intersperse(pure.into_iter().map(RcDoc::text).chain([spatial]), joiner("∧ ", "&& "))
                .nest(4),
            count,
        )
    }

    /// The store of `model` as pairs of name and value, and its heap as one line for each cell.
    /// Addresses are called `#1`, `#2`, … in the order in which they appear.
    pub fn model(&self, model: &Model) -> (Vec<(String, String)>, Vec<String>) {
        let mut order = Vec::new();
        let text = |value: Value, sort: Sort, order: &mut Vec<_>| match value {
            Value::Bool(b) => b.to_string(),
            Value::Int(0) if sort == Sort::Word => "nil".to_owned(),
            Value::Int(n) => n.to_string(),
            Value::Address(address) => {
                if !order.contains(&address) {
                    order.push(address);
                }
                format!("#{}", order.iter().take_while(|&&other| other != address).count() + 1)
            }
        };
        let store = model
            .store
            .iter()
            .map(|(&var, &value)| (self.names.var(var), text(value, var.sort(), &mut order)))
            .collect();
        let mut left = model.heap.clone();
        let mut cells = Vec::new();
        while let Some(&address) =
            order.iter().find(|address| left.contains_key(address)).or(left.keys().next())
        {
            let at = text(Value::Address(address), Sort::Word, &mut order);
            let fields = left.remove(&address).unwrap_or_default();
            let fields =
                fields.into_iter().map(|(field, value)| (field, text(value, field.sort(), &mut order)));
            cells.push(self.points_to(at, fields.collect()));
        }
        (store, cells)
    }

    fn points_to(&self, address: String, fields: Vec<(Field, String)>) -> String {
        let content = match &fields[..] {
            [] => "_".to_owned(),
            [(field, value)] if field.index() == 0 || self.names.is_content(*field) => value.clone(),
            _ => format!(
                "{{{}}}",
                fields
                    .iter()
                    .map(|(field, value)| format!("{}: {value}", self.names.field(*field)))
                    .join(", ")
            ),
        };
        format!("{address} {} {content}", self.notation.pick("↦", "|->"))
    }
}

fn is_segment(call: &Call) -> bool {
    let original = call.predicate.original();
    original.is_lseg() || original.is_counted_lseg()
}

/// The segments, with a length or without.
fn segments(heap: &Conjuncts) -> impl Iterator<Item = Segment> {
    let counted = heap.calls.iter().filter(|call| is_segment(call));
    heap.segments
        .iter()
        .copied()
        .chain(counted.map(|it| Segment { from: it.arguments[0], to: it.arguments[1] }))
}

/// One disjunct with names for its existentials.
struct Scope<'a> {
    printer: Printer<'a>,
    heap: &'a Conjuncts,
    nonempty: FxHashSet<Segment>,
    existentials: FxHashMap<Var, String>,
    /// The existentials in whose place a sum is printed, and the equality that gives it.
    inlined: FxHashMap<Var, &'a Constraint>,
}

impl<'a> Scope<'a> {
    fn new(printer: Printer<'a>, heap: &'a Conjuncts) -> Self {
        let rounds = (0..).flat_map(|round| {
            ["n", "m", "k"]
                .map(|letter| if round == 0 { format!("{letter}'") } else { format!("{letter}{round}'") })
        });
        let fresh = rounds.filter(|name| !printer.names.is_taken(name));
        let inlined = sums::inlined(heap);
        let repeated =
            heap.vars().filter(|var| var.is_existential() && !inlined.contains_key(var)).duplicates();
        let stated: FxHashSet<Atom> = heap.pure.iter().copied().collect();
        let nonempty =
            segments(heap).filter(|s| stated.contains(&Atom::Ne(s.from, s.to).oriented())).collect();
        Scope { printer, heap, nonempty, existentials: repeated.sorted().zip(fresh).collect(), inlined }
    }

    /// Calls each existential after the field that holds it, as in `left: l'`.
    fn name_by_field(&mut self) {
        let contents = self.heap.cells.iter().flat_map(|cell| cell.fields());
        let mut names: FxHashMap<Var, String> = FxHashMap::default();
        for var in self.existentials.keys().copied().sorted() {
            let field = contents.clone().find(|&&(_, content)| content == var.into());
            let whole = field.map_or("m".to_owned(), |&(field, _)| self.printer.names.field(field));
            let initial = whole.chars().find(|c| c.is_alphabetic()).unwrap_or('m');
            let numbered = (2..).map(|number| format!("{initial}{number}'"));
            let mut choices = [format!("{initial}'"), format!("{whole}'")].into_iter().chain(numbered);
            let name = choices.find(|name| !names.values().contains(name)).unwrap_or_default();
            names.insert(var, name);
        }
        self.existentials = names;
    }

    /// `beside` is the sort of the place, which decides between `nil` and `0`.
    fn term(&self, term: Term, beside: Sort) -> String {
        match term {
            Term::Bool(b) => b.to_string(),
            Term::Int(0) if beside == Sort::Word => "nil".to_owned(),
            Term::Int(n) => number(n.into(), self.printer.notation),
            Term::Var(var) if self.inlined.contains_key(&var) => {
                self.spelled(|it| it.value(self.inlined[&var], var))
            }
            Term::Var(var) if var.is_existential() => {
                self.existentials.get(&var).map_or("_", String::as_str).to_owned()
            }
            Term::Var(var) => self.printer.names.var(var),
        }
    }

    fn spelled(&self, spell: impl FnOnce(Spelling) -> String) -> String {
        spell(Spelling { notation: self.printer.notation, name: &|var| self.term(var.into(), Sort::Int) })
    }

    fn constraint(&self, constraint: &Constraint) -> String {
        let is_nameless = |var: Var| var.is_existential() && !self.existentials.contains_key(&var);
        self.spelled(|it| it.constraint(constraint, is_nameless))
    }

    fn atom(&self, atom: Atom) -> String {
        let pick = |unicode, ascii| self.printer.notation.pick(unicode, ascii);
        let (a, relation, b) = match atom {
            Atom::Eq(flag, Term::Bool(b)) if flag.existential().is_none() => {
                return format!("{}{}", if b { "" } else { pick("¬", "!") }, self.term(flag, Sort::Bool));
            }
            Atom::Eq(a, b) => (a, "=", b),
            Atom::Ne(a, b) => (a, pick("≠", "!="), b),
            Atom::Le(a, b, 1) => (a, "<", b),
            Atom::Le(a @ Term::Int(_), b, 0) => (b, pick("≥", ">="), a),
            Atom::Le(a, b, 0) => (a, pick("≤", "<="), b),
            Atom::Le(..) => return self.constraint(&atom.into()),
        };
        let ordered = matches!(atom, Atom::Le(..));
        let (a, b) = if ordered || b.is_constant() { (a, b) } else { (b, a) };
        let sort = if ordered { Sort::Int } else { a.sort() };
        format!("{} {relation} {}", self.term(a, sort), self.term(b, sort))
    }

    fn cell(&self, cell: &Cell) -> String {
        let Printer { names, notation } = self.printer;
        let (address, exceptions) =
            (self.term(cell.address, Sort::Word), cell.permission().exceptions().iter());
        if cell.permission().rest() == Access::Denied {
            let one = |&(field, _): &(Field, Access)| {
                let content = cell.get(field).map_or("_".to_owned(), |value| self.term(value, field.sort()));
                format!("{address}.{} {} {content}", names.field(field), notation.pick("↦", "|->"))
            };
            return exceptions.map(one).join(notation.pick(" ∗ ", " * "));
        }
        let mut flags = cell.fields().iter().filter(|it| it.1 == Term::Bool(true));
        if let Some((name, fields)) = flags.find_map(|it| names.record(it.0)) {
            let content =
                |&field: &Field| cell.get(field).map_or("_".to_owned(), |it| self.term(it, field.sort()));
            return format!(
                "{address} {} {name}({})",
                notation.pick("↦", "|->"),
                fields.iter().map(content).join(", ")
            );
        }
        let fields = cell.fields().iter().map(|&(field, value)| (field, self.term(value, field.sort())));
        let whole = self.printer.points_to(address, fields.collect());
        match exceptions.map(|it| names.field(it.0)).join(", ") {
            none if none.is_empty() => whole,
            missing => format!("{whole} without {{{missing}}}"),
        }
    }

    fn segment(&self, segment: Segment, length: Option<Term>) -> String {
        let length = length.map(|it| format!(", {}", self.term(it, Sort::Int))).unwrap_or_default();
        let [from, to] = [segment.from, segment.to].map(|term| self.term(term, Sort::Word));
        match segment.to {
            _ if self.nonempty.contains(&segment) => format!("ls({from}, {to}{length})"),
            Term::NIL => format!("list({from}{length})"),
            _ => format!("lseg({from}, {to}{length})"),
        }
    }

    /// The terms of `call` from its start on, and its text.
    fn call(&self, call: &Call) -> (Vec<Term>, String) {
        if let (true, &[from, to, ref length @ ..]) = (is_segment(call), call.arguments()) {
            return (vec![from, to], self.segment(Segment { from, to }, length.first().copied()));
        }
        let arguments = call.arguments.iter().zip(call.predicate.parameters());
        let text = arguments.map(|(&term, &(_, sort))| self.term(term, sort)).join(", ");
        let terms = [call.start().unwrap_or(Term::NIL)].into_iter().chain(call.arguments.iter().copied());
        match call.predicate.name().split_once("[_.") {
            Some((head, field)) => (terms.collect(), format!("{head}[{text}.{field}")),
            None => (terms.collect(), format!("{}({text})", call.predicate.name())),
        }
    }

    /// What is owned, and then what each lender has lent.
    fn by_access(&self) -> Vec<String> {
        if !self.heap.has_permissions() {
            return self.spatial(self.heap);
        }
        let part = |access: Access| {
            let mut part = self.heap.clone();
            part.reassign(|other| if other == access { Access::Own } else { Access::Denied });
            self.spatial(&part)
        };
        let Printer { names, notation } = self.printer;
        let lent = self.heap.lenders().sorted().dedup().map(|lender| {
            let inner = part(Access::Read(lender)).join(notation.pick(" ∗ ", " * "));
            format!("read[{}]({inner})", names.lender(lender))
        });
        part(Access::Own).into_iter().chain(lent).collect()
    }

    /// The cells, segments and calls of `part`, each before those that it points to.
    fn spatial(&self, part: &Conjuncts) -> Vec<String> {
        let cells = part.cells.iter().map(|cell| (cell.terms().collect_vec(), self.cell(cell)));
        let segments = part.segments.iter().map(|&s| (vec![s.from, s.to], self.segment(s, None)));
        let mut left = cells
            .chain(segments)
            .chain(part.calls.iter().map(|call| self.call(call)))
            .sorted_by_key(|(terms, _)| terms[0])
            .collect_vec();
        let mut ordered = Vec::new();
        let mut targets: Vec<Term> = Vec::new();
        while !left.is_empty() {
            let pointed_at =
                |start: Term| left.iter().any(|(terms, _)| terms[0] != start && terms[1..].contains(&start));
            let follows =
                left.iter().position(|(terms, _)| targets.contains(&terms[0]) && !pointed_at(terms[0]));
            let next = follows.or_else(|| left.iter().take(32).position(|(terms, _)| !pointed_at(terms[0])));
            let (terms, text) = left.remove(next.unwrap_or(0));
            targets = terms;
            ordered.push(text);
        }
        ordered
    }
}
