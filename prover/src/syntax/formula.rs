//! The grammar of formulas. Parentheses are multiplied out as they are read.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{cond, not, opt, verify};
use nom::multi::{separated_list0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};

use super::sums::{Position, sum};
use super::{
    Name, Parsed, Span, SumSyntax, Symbol, SyntaxError, TermKind, TermSyntax, TokenKind, Tokens, expect,
    failure, keyword, name, nested, symbol, term,
};
use crate::{Atom, Term};

/// How many conjuncts a formula may have once its parentheses are multiplied out.
const MOST_ATOMS: usize = 1 << 20;

/// A comparison operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Relation {
    Equal,
    NotEqual,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
}

impl Relation {
    /// Whether it holds between these two integers.
    pub fn holds(self, a: i128, b: i128) -> bool {
        match self {
            Relation::Equal => a == b,
            Relation::NotEqual => a != b,
            Relation::Less => a < b,
            Relation::LessEqual => a <= b,
            Relation::Greater => a > b,
            Relation::GreaterEqual => a >= b,
        }
    }

    /// The relation that holds between two integers exactly when this one does not.
    pub fn negated(self) -> Relation {
        match self {
            Relation::Equal => Relation::NotEqual,
            Relation::NotEqual => Relation::Equal,
            Relation::Less => Relation::GreaterEqual,
            Relation::LessEqual => Relation::Greater,
            Relation::Greater => Relation::LessEqual,
            Relation::GreaterEqual => Relation::Less,
        }
    }

    /// Whether it is one of `<`, `<=`, `>` and `>=`.
    pub fn is_ordering(self) -> bool {
        !matches!(self, Relation::Equal | Relation::NotEqual)
    }

    /// This relation between two terms.
    pub fn atom(self, a: Term, b: Term) -> Atom {
        match self {
            Relation::Equal => Atom::Eq(a, b),
            Relation::NotEqual => Atom::Ne(a, b),
            Relation::Less => Atom::Le(a, b, 1),
            Relation::LessEqual => Atom::Le(a, b, 0),
            Relation::Greater => Atom::Le(b, a, 1),
            Relation::GreaterEqual => Atom::Le(b, a, 0),
        }
    }
}

/// An atom as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AtomSyntax<'a> {
    /// A comparison. A flag `b` is `b = true`.
    Compare(Relation, TermSyntax<'a>, TermSyntax<'a>),
    /// `emp`
    Emp,
    /// `true`, not as an operand of `*`.
    True,
    /// `true` as an operand of `*`.
    Any,
    /// An address and its named fields; `None` is the link field.
    PointsTo(TermSyntax<'a>, Vec<(Option<Name<'a>>, TermSyntax<'a>)>),
    /// `lseg`, or with `true` the non-empty `ls`.
    Segment(TermSyntax<'a>, TermSyntax<'a>, bool),
}

/// What stands between two conjuncts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joiner {
    /// `&&`
    And,
    /// `*`
    Star,
}

/// A call of a predicate as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallSyntax<'a> {
    /// The predicate.
    pub name: Name<'a>,
    /// In a language that makes one predicate of a name for each choice of fields, that choice.
    pub fields: Vec<Name<'a>>,
    /// The arguments.
    pub arguments: Vec<TermSyntax<'a>>,
    /// Where it is.
    pub span: Span,
    /// The predicate's name, if it has brackets.
    pub(super) compound: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Conjunct<'a> {
    Atom(AtomSyntax<'a>),
    Call(CallSyntax<'a>),
    /// A segment with a length: its two ends, that length, and whether it is not empty.
    Counted([TermSyntax<'a>; 3], bool),
    Linear(Relation, SumSyntax<'a>, SumSyntax<'a>),
    /// The value of the `_` that stands in the place of this sum, in a later conjunct.
    Value(SumSyntax<'a>),
    /// `x.f |-> v`
    Field(TermSyntax<'a>, Name<'a>, TermSyntax<'a>),
    /// `t |-> f(a, b)`
    Record(TermSyntax<'a>, CallSyntax<'a>),
    /// A cell without these fields.
    Without(AtomSyntax<'a>, Vec<Name<'a>>),
    /// `read[lender](…)`
    Lent(Name<'a>, Box<Conjunct<'a>>),
}

impl Conjunct<'_> {
    /// The conjunct itself, whoever has lent it.
    pub fn bare(&self) -> &Self {
        if let Conjunct::Lent(_, inner) = self { inner.bare() } else { self }
    }

    pub fn is_spatial(&self) -> bool {
        !matches!(
            self,
            Conjunct::Atom(AtomSyntax::Compare(..) | AtomSyntax::True)
                | Conjunct::Linear(..)
                | Conjunct::Value(_)
        )
    }
}

/// A formula as it was written, as a disjunction of conjunctions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AssertionSyntax<'a> {
    pub(super) disjuncts: Vec<Vec<Conjunct<'a>>>,
    /// Where it is.
    pub span: Span,
}

impl<'a> AssertionSyntax<'a> {
    /// `false`.
    pub fn falsity(span: Span) -> Self {
        AssertionSyntax { disjuncts: Vec::new(), span }
    }

    /// The formula of one atom.
    pub fn atom(atom: AtomSyntax<'a>, span: Span) -> Self {
        AssertionSyntax { disjuncts: vec![vec![Conjunct::Atom(atom)]], span }
    }

    /// The formula of one call.
    pub fn call(name: Name<'a>, fields: Vec<Name<'a>>, arguments: Vec<TermSyntax<'a>>, span: Span) -> Self {
        AssertionSyntax {
            disjuncts: vec![vec![Conjunct::Call(CallSyntax {
                name,
                fields,
                arguments,
                span,
                compound: None,
            })]],
            span,
        }
    }

    /// Every occurrence of a call.
    pub fn calls(&self) -> impl Iterator<Item = &CallSyntax<'a>> {
        self.disjuncts
            .iter()
            .flatten()
            .filter_map(|it| if let Conjunct::Call(call) = it.bare() { Some(call) } else { None })
    }

    /// Every occurrence of a term.
    pub fn terms(&self) -> Vec<TermSyntax<'a>> {
        let of = |conjunct: &Conjunct<'a>| match conjunct.bare() {
            &Conjunct::Field(address, _, content) => vec![content, address],
            Conjunct::Call(call) => call.arguments.clone(),
            Conjunct::Record(address, call) => call.arguments.iter().chain([address]).copied().collect(),
            Conjunct::Counted(arguments, _) => arguments.to_vec(),
            Conjunct::Linear(_, a, b) => [a.terms(), b.terms()].concat(),
            Conjunct::Value(sum) => sum.terms(),
            Conjunct::Atom(AtomSyntax::Compare(_, a, b) | AtomSyntax::Segment(a, b, _)) => vec![*a, *b],
            Conjunct::Atom(AtomSyntax::PointsTo(address, fields))
            | Conjunct::Without(AtomSyntax::PointsTo(address, fields), _) => {
                fields.iter().map(|&(_, value)| value).chain([*address]).collect()
            }
            Conjunct::Atom(AtomSyntax::Emp | AtomSyntax::True | AtomSyntax::Any)
            | Conjunct::Without(..)
            | Conjunct::Lent(..) => Vec::new(),
        };
        self.disjuncts.iter().flatten().flat_map(of).collect()
    }

    /// The disjunction.
    pub fn or(mut self, other: Self) -> Self {
        self.disjuncts.extend(other.disjuncts);
        AssertionSyntax { span: self.span.to(other.span), ..self }
    }

    /// The conjunction, multiplied out.
    pub fn join(mut self, joiner: Joiner, mut other: Self) -> Result<Self, SyntaxError> {
        let span = self.span.to(other.span);
        if joiner == Joiner::Star {
            let before = self.disjuncts.iter_mut().filter_map(|atoms| atoms.last_mut());
            let operands = before.chain(other.disjuncts.iter_mut().filter_map(|atoms| atoms.first_mut()));
            operands
                .filter(|atom| **atom == Conjunct::Atom(AtomSyntax::True))
                .for_each(|atom| *atom = Conjunct::Atom(AtomSyntax::Any));
        }
        if let [only] = &other.disjuncts[..]
            && self.disjuncts.len() == 1
        {
            self.disjuncts[0].extend_from_slice(only);
            return Ok(AssertionSyntax { span, ..self });
        }
        let atoms = |formula: &Self| formula.disjuncts.iter().map(Vec::len).sum::<usize>();
        if atoms(&self) * other.disjuncts.len() + atoms(&other) * self.disjuncts.len() > MOST_ATOMS {
            let message = format!("multiplied out, this formula has more than {MOST_ATOMS} atoms");
            return Err(SyntaxError::new(span, message).hint("use fewer disjunctions inside conjunctions"));
        }
        let products =
            self.disjuncts.iter().flat_map(|a| other.disjuncts.iter().map(move |b| [&a[..], b].concat()));
        Ok(AssertionSyntax { disjuncts: products.collect(), span })
    }

    fn has_spatial(&self) -> bool {
        self.disjuncts.iter().flatten().any(Conjunct::is_spatial)
    }

    /// Whether it is one atom with a `*` in it that may turn out to join two.
    fn may_have_star(&self) -> bool {
        let has = |conjunct: &Conjunct| match conjunct {
            Conjunct::Linear(_, a, b) => a.may_join() || b.may_join(),
            Conjunct::Value(sum) => sum.may_join(),
            _ => false,
        };
        matches!(&self.disjuncts[..], [only] if only.len() <= 2 && only.iter().any(has))
    }
}

/// Reads a formula.
pub fn assertion(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let (mut input, mut whole) = disjunct(input)?;
    while let (rest, Some(next)) = opt(preceded(symbol(Symbol::Or), disjunct)).parse(input)? {
        (input, whole) = (rest, whole.or(next));
    }
    Ok((input, whole))
}

fn disjunct(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let mut joiner =
        opt(alt((symbol(Symbol::And).map(|_| Joiner::And), symbol(Symbol::Star).map(|_| Joiner::Star))));
    let (mut input, mut whole) = atom(input)?;
    let mut needs_star = whole.has_spatial() && !whole.may_have_star();
    while let (after, Some(kind)) = joiner.parse(input)? {
        let (rest, next) = atom(after)?;
        needs_star &= kind == Joiner::And;
        if needs_star && next.has_spatial() {
            let error = SyntaxError::new(after.previous(), "two spatial atoms cannot be joined by `&&`");
            return Err(failure(error.hint("use `*`, which says that they describe separate cells")));
        }
        needs_star = (needs_star || next.has_spatial()) && !next.may_have_star();
        (input, whole) = (rest, whole.join(kind, next).map_err(failure)?);
    }
    Ok((input, whole))
}

/// The sums inside one atom.
#[derive(Default)]
struct Values<'a>(Vec<Conjunct<'a>>);

impl<'a> Values<'a> {
    fn term(&mut self, input: Tokens<'a>, position: Position) -> Parsed<'a, TermSyntax<'a>> {
        let (rest, whole) = sum(input, position)?;
        let blank = TermSyntax { kind: TermKind::Blank, span: whole.span };
        let single = whole.single();
        self.0.extend(single.is_none().then_some(Conjunct::Value(whole)));
        Ok((rest, single.unwrap_or(blank)))
    }

    fn enclosed(&mut self, input: Tokens<'a>) -> Parsed<'a, TermSyntax<'a>> {
        expect("a term", |inner| self.term(inner, Position::Enclosed))(input)
    }
}

fn atom(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let mut values = Values::default();
    let (rest, conjunct) = if let (rest, Some(comparison)) = opt(comparison).parse(input)? {
        (rest, Some(comparison))
    } else if input.at(Symbol::OpenParen) {
        let (rest, inner) = terminated(nested(assertion), expect("`)`", symbol(Symbol::CloseParen)))
            .parse(input.advance())?;
        return Ok((rest, AssertionSyntax { span: input.span_to(&rest), ..inner }));
    } else if let (rest, Some(lent)) = opt(lent).parse(input)? {
        return Ok((rest, lent));
    } else if let (rest, Some(field)) = opt(|inner| field(inner, &mut values)).parse(input)? {
        (rest, Some(field))
    } else if let (rest, Some(held)) = opt(locked_cell).parse(input)? {
        (rest, Some(held))
    } else if let (rest, Some((address, _, (), Conjunct::Call(call)))) =
        opt((term, symbol(Symbol::PointsTo), not(alt((keyword("old"), keyword("global")))), |inner| {
            call(inner, &mut values)
        }))
        .parse(input)?
    {
        (rest, Some(Conjunct::Record(address, call)))
    } else if let (rest, Some(call)) = opt(|inner| call(inner, &mut values)).parse(input)? {
        (rest, Some(call))
    } else {
        let emp = keyword("emp").map(|_| Some(AtomSyntax::Emp));
        let wanted = "a formula, such as `emp`, `x |-> _` or `x = nil`";
        let others = alt((emp, negated.map(Some), |inner| starts_with_term(inner, &mut values)));
        match expect(wanted, others)(input)? {
            (rest, Some(cell @ AtomSyntax::PointsTo(..))) if rest.peek_text() == "without" => {
                let fields = separated_list1(symbol(Symbol::Comma), name);
                let braced = delimited(symbol(Symbol::OpenBrace), fields, symbol(Symbol::CloseBrace));
                let (rest, fields) = expect("`{field, …}`", braced)(rest.advance())?;
                (rest, Some(Conjunct::Without(cell, fields)))
            }
            (rest, atom) => (rest, atom.map(Conjunct::Atom)),
        }
    };
    let disjuncts = conjunct.map(|last| values.0.into_iter().chain([last]).collect()).into_iter().collect();
    Ok((rest, AssertionSyntax { disjuncts, span: input.span_to(&rest) }))
}

fn lent<'a>(input: Tokens<'a>) -> Parsed<'a, AssertionSyntax<'a>> {
    let (rest, (_, _, lender, _, _, inner, _)) = (
        keyword("read"),
        symbol(Symbol::OpenBracket),
        expect("the name of a token, or `caller`", name),
        expect("`]`", symbol(Symbol::CloseBracket)),
        expect("`(`", symbol(Symbol::OpenParen)),
        nested(assertion),
        expect("`)`", symbol(Symbol::CloseParen)),
    )
        .parse(input)?;
    let mark = |it: Conjunct<'a>| if it.is_spatial() { Conjunct::Lent(lender, Box::new(it)) } else { it };
    let disjuncts = inner.disjuncts.into_iter().map(|all| all.into_iter().map(mark).collect()).collect();
    Ok((rest, AssertionSyntax { disjuncts, span: input.span_to(&rest) }))
}

fn field<'a>(input: Tokens<'a>, values: &mut Values<'a>) -> Parsed<'a, Conjunct<'a>> {
    let (rest, (address, _, field, _)) =
        (term, symbol(Symbol::Dot), name, symbol(Symbol::PointsTo)).parse(input)?;
    let (rest, content) = expect("a term", |inner| values.term(inner, Position::Last))(rest)?;
    Ok((rest, Conjunct::Field(address, field, content)))
}

/// `locked[x.f]` is a call of the predicate `locked[_.f]`.
fn locked_cell(input: Tokens<'_>) -> Parsed<'_, Conjunct<'_>> {
    let (rest, (_, _, cell, _, field, _)) = (
        keyword("locked"),
        symbol(Symbol::OpenBracket),
        term,
        symbol(Symbol::Dot),
        name,
        symbol(Symbol::CloseBracket),
    )
        .parse(input)?;
    let (span, compound) = (input.span_to(&rest), Some(format!("locked[_.{}]", field.text)));
    let name = Name { text: input.text_to(&rest), span };
    Ok((rest, Conjunct::Call(CallSyntax { name, fields: Vec::new(), arguments: vec![cell], span, compound })))
}

fn comparison(input: Tokens<'_>) -> Parsed<'_, Conjunct<'_>> {
    let (rest, left) = sum(input, Position::First)?;
    let is_sum = left.products.len() > 1 && !input.at(Symbol::OpenParen);
    let (rest, relation) = if is_sum { expect("a comparison", relation)(rest)? } else { relation(rest)? };
    let (rest, right) = expect("a term", |inner| sum(inner, Position::Last))(rest)?;
    refuse_expression(rest)?;
    Ok(match left.single().zip(right.single()) {
        Some((left, right)) => (rest, Conjunct::Atom(AtomSyntax::Compare(relation, left, right))),
        None => (rest, Conjunct::Linear(relation, left, right)),
    })
}

fn flag(term: TermSyntax<'_>, value: bool) -> AtomSyntax<'_> {
    AtomSyntax::Compare(Relation::Equal, term, TermSyntax { kind: TermKind::Bool(value), span: term.span })
}

fn negated(input: Tokens<'_>) -> Parsed<'_, AtomSyntax<'_>> {
    let (rest, _) = symbol(Symbol::Not)(input)?;
    let error = || {
        rest.unexpected("a boolean variable")
            .hint("in a formula `!` applies to a variable only; for `!(x = y)` write `x != y`")
    };
    term(rest).map(|(rest, term)| (rest, flag(term, false))).map_err(|_| failure(error()))
}

fn call<'a>(input: Tokens<'a>, values: &mut Values<'a>) -> Parsed<'a, Conjunct<'a>> {
    let defined = verify(name, |head: &Name| !matches!(head.text, "emp" | "old"));
    not((term, symbol(Symbol::PointsTo))).parse(input)?;
    let variety = opt(delimited(symbol(Symbol::OpenBracket), name, symbol(Symbol::CloseBracket)));
    let (mut rest, (head, variety)) =
        terminated((defined, variety), symbol(Symbol::OpenParen)).parse(input)?;
    let compound = variety.map(|it| format!("{}[{}]", head.text, it.text));
    let mut arguments = Vec::new();
    while if arguments.is_empty() { !rest.at(Symbol::CloseParen) } else { rest.at(Symbol::Comma) } {
        let (after, next) = values.enclosed(if arguments.is_empty() { rest } else { rest.advance() })?;
        arguments.push(next);
        rest = after;
    }
    refuse_expression(rest)?;
    let wanted = match (head.text, arguments.len()) {
        ("ls" | "lseg" | "list", 0) => Some("a term"),
        ("ls" | "lseg", 1) => Some("`,` and the end of the segment"),
        _ => None,
    };
    wanted.map_or(Ok(()), |wanted| Err(failure(rest.unexpected(wanted))))?;
    let (rest, _) = expect("`)`", symbol(Symbol::CloseParen))(rest)?;
    let span = input.span_to(&rest);
    if !matches!(head.text, "ls" | "lseg" | "list") {
        return Ok((
            rest,
            Conjunct::Call(CallSyntax { name: head, fields: Vec::new(), arguments, span, compound }),
        ));
    }
    if head.text == "list" {
        arguments.insert(1, TermSyntax { kind: TermKind::Nil, span: head.span });
    }
    match arguments[..] {
        [from, to] => Ok((rest, Conjunct::Atom(AtomSyntax::Segment(from, to, head.text == "ls")))),
        [from, to, length] => Ok((rest, Conjunct::Counted([from, to, length], head.text == "ls"))),
        _ => {
            let error = SyntaxError::new(span, format!("`{}` has too many arguments", head.text));
            Err(failure(
                error.hint("the forms with a length are `list(x, n)`, `lseg(x, y, n)` and `ls(x, y, n)`"),
            ))
        }
    }
}

/// `None` is `false`.
fn starts_with_term<'a>(input: Tokens<'a>, values: &mut Values<'a>) -> Parsed<'a, Option<AtomSyntax<'a>>> {
    let (input, left) = term(input)?;
    if let (inside, Some(_)) = opt(symbol(Symbol::PointsTo)).parse(input)? {
        let (rest, fields) = match inside.at(Symbol::OpenBrace) {
            true => record(inside.advance(), values)?,
            false => {
                let link = (|inner| values.term(inner, Position::Last)).map(|value| vec![(None, value)]);
                let dash = symbol(Symbol::Minus).map(|_| Vec::new());
                // A word after the dash belongs to the language around the formula.
                let is_blank = inside.at(Symbol::Minus)
                    && matches!(inside.advance().peek_text(), "ensures" | "requires" | "do");
                let link = cond(!is_blank, link).map_opt(|fields| fields);
                expect("a term, `_` or `{field: term}`", alt((link, dash))).parse(inside)?
            }
        };
        return Ok((rest, Some(AtomSyntax::PointsTo(left, fields))));
    }
    refuse_expression(input)?;
    match left.kind {
        TermKind::Bool(value) => Ok((input, value.then_some(AtomSyntax::True))),
        TermKind::Name(_) | TermKind::Primed(..) => Ok((input, Some(flag(left, true)))),
        _ => Err(failure(input.unexpected("a comparison or `|->`"))),
    }
}

fn refuse_expression(input: Tokens<'_>) -> Result<(), nom::Err<super::Stop>> {
    let (message, hint) = match input.peek().kind {
        TokenKind::Symbol(Symbol::Dot) => {
            ("a formula does not read fields", "name the content, as in `x |-> {val: v'} && v' = 1`")
        }
        TokenKind::Symbol(Symbol::Arrow) => (
            "`->` is no operator",
            "points-to is written `|->`; for an implication, write a disjunct for each case",
        ),
        _ => return Ok(()),
    };
    Err(failure(SyntaxError::new(input.peek().span, message).hint(hint)))
}

fn record<'a>(
    input: Tokens<'a>,
    values: &mut Values<'a>,
) -> Parsed<'a, Vec<(Option<Name<'a>>, TermSyntax<'a>)>> {
    let entry =
        (name.map(Some), preceded(expect("`:`", symbol(Symbol::Colon)), |inner| values.enclosed(inner)));
    let close = expect("`field: term` or `}`", symbol(Symbol::CloseBrace));
    terminated(separated_list0(symbol(Symbol::Comma), entry), close).parse(input)
}

/// Reads a comparison operator.
pub fn relation(input: Tokens<'_>) -> Parsed<'_, Relation> {
    input.accept(|token| match token.kind {
        TokenKind::Symbol(Symbol::Equal | Symbol::DoubleEqual) => Some(Relation::Equal),
        TokenKind::Symbol(Symbol::NotEqual) => Some(Relation::NotEqual),
        TokenKind::Symbol(Symbol::Less) => Some(Relation::Less),
        TokenKind::Symbol(Symbol::LessEqual) => Some(Relation::LessEqual),
        TokenKind::Symbol(Symbol::Greater) => Some(Relation::Greater),
        TokenKind::Symbol(Symbol::GreaterEqual) => Some(Relation::GreaterEqual),
        _ => None,
    })
}
