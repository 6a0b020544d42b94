//! Writes annotations into the text of a program, and leaves the rest as it is.

use biabduce_prover::syntax::lex;
use biabduce_prover::{Formula, Names, Notation, Predicate, Printer};
use itertools::Itertools;

use super::names::InLoop;
use super::{
    Annotated, Annotations, FieldId, ObjectId, Part, Program, ResourceId, Source, Span, Tenure, Unit,
    predicates_in,
};

const WIDTH: usize = 100;

/// The text of `source` with each annotation of `proof` that `program` does not have.
pub fn annotated(source: &Source, program: &Program, proof: &Annotations) -> String {
    let (text, written) = (source.text(), &program.annotations);
    let clauses = |head: Span, clauses: Vec<(&str, [String; 2])>| {
        let inline = clauses.iter().map(|(keyword, [line, _])| format!(" {keyword} {line}")).join("");
        if clauses.len() <= 2 && source.column(head.after()) + inline.len() + 2 <= WIDTH {
            return (head.after(), inline);
        }
        let line = text[..head.start as usize].rsplit('\n').next().unwrap_or_default();
        let margin = format!("\n{}  ", &line[..line.len() - line.trim_start().len()]);
        let clause = |(keyword, [_, lines]): (&str, [String; 2])| {
            format!(
                "{margin}{keyword} {}",
                lines.replace('\n', &format!("{margin}{}", " ".repeat(keyword.len() - 2)))
            )
        };
        (head.after(), clauses.into_iter().map(clause).join(""))
    };
    let says_something = |formula: &Formula| *formula != Formula::emp();
    let mut edits: Vec<(Span, String)> = Vec::new();
    let inferred = predicates_in(proof.formulas()).into_iter().filter(|it| !program.predicates.contains(it));
    let objects = program.objects.ids().filter(|&id| !is_annotated(written, Annotated::Object(id)));
    let definitions = inferred
        .map(|predicate| definition(program, &predicate))
        .chain(objects.map(|id| object_declaration(program, id, proof)))
        .join("");
    if !definitions.is_empty() {
        let first = lex(text).unwrap_or_default().first().map_or(0, |token| token.span.start);
        edits.push((Span { start: first, end: first }, definitions + "\n"));
    }
    for (&id, invariant) in proof.invariants.iter().filter(|&(id, _)| !written.invariants.contains_key(id)) {
        match program.resources[id].head {
            Some(head) => edits.push(clauses(head, vec![("invariant", layouts(program, invariant))])),
            None if id == ResourceId::ATOMIC && says_something(invariant) => {
                let [line, lines] = layouts(program, invariant);
                let declaration = match line.len() + 27 <= WIDTH {
                    true => format!("resource atomic invariant {line};\n"),
                    false => {
                        format!("resource atomic\n  invariant {};\n", lines.replace('\n', "\n         "))
                    }
                };
                edits.push(match program.init_span {
                    Some(init) => (Span { end: init.start, ..init }, declaration),
                    None => (Span::new(text.len(), text.len()), format!("\n{declaration}")),
                });
            }
            None => {}
        }
    }
    for (&id, precondition) in proof
        .preconditions
        .iter()
        .filter(|&(id, formula)| !written.preconditions.contains_key(id) && says_something(formula))
    {
        edits.push(clauses(program.threads[id].head, vec![("requires", layouts(program, precondition))]));
    }
    for (&id, contract) in proof.contracts.iter().filter(|&(id, _)| !written.contracts.contains_key(id)) {
        edits.push(clauses(
            program.procs[id].head,
            contract
                .iter()
                .flat_map(|case| {
                    ["requires", "ensures"].into_iter().zip(program.printed(Some(id), case, layouts))
                })
                .collect(),
        ));
    }
    for (&id, invariant) in
        proof.loops.iter().filter(|&(id, formula)| !written.loops.contains_key(id) && says_something(formula))
    {
        let ghosts = match program.loops[id].unit {
            Unit::Proc(proc) if written.contracts.contains_key(&proc) => &program.procs[proc].ghosts[..],
            _ => &[],
        };
        let names = InLoop { program, written: ghosts };
        edits.push(clauses(program.loops[id].span, vec![("invariant", layouts(&names, invariant))]));
    }
    for (id, token) in program.tokens.iter().filter(|&(id, _)| !is_annotated(written, Annotated::Token(id))) {
        let stated = [("promises", proof.promises.get(&id)), ("lends", proof.loans.get(&id))].into_iter();
        edits.push(clauses(
            token.head,
            stated.filter_map(|(word, it)| Some((word, layouts(program, it?)))).collect(),
        ));
    }
    let forgotten = program.annotation_spans.iter().filter(|&&(site, _)| !is_annotated(written, site));
    edits.extend(forgotten.map(|&(_, span)| (span, comments_in(&text[span.range()]))));
    edits.sort_by_key(|&(span, _)| span);
    let (mut result, mut done) = (String::new(), 0);
    for (span, replacement) in edits {
        result += &text[done..span.start as usize];
        result += &replacement;
        done = span.end as usize;
    }
    result + &text[done..]
}

fn definition(program: &Program, predicate: &Predicate) -> String {
    let printer = Printer { names: program, notation: Notation::Ascii };
    match printer.definition(predicate, WIDTH - 5) {
        [head, rules] if head.len() + rules.len() + 9 <= WIDTH => format!("pred {head} = {rules};\n"),
        [head, rules] => format!("pred {head} =\n     {};\n", rules.replace('\n', "\n  ")),
    }
}

pub fn object_declaration(program: &Program, id: ObjectId, proof: &Annotations) -> String {
    let outline = &program.objects[id].outline;
    let fields = |all: &[FieldId]| all.iter().map(|&it| &program.fields[it].name).join(", ");
    let mut text = format!("object {}", program.signature(id));
    text.extend((!outline.frozen.is_empty()).then(|| format!(" frozen({})", fields(&outline.frozen))));
    text.extend(outline.splits.as_ref().map(|it| format!(" splits({})", fields(it))));
    let roles = outline
        .roles
        .iter()
        .map(|(role, value)| value.as_ref().map_or(role.clone(), |it| format!("{role}({it})")));
    text.extend((!outline.roles.is_empty()).then(|| format!(" roles({})", roles.format(", "))));
    match outline.tenure {
        Tenure::ForGood => text += " for good",
        Tenure::Owned => {}
        Tenure::Counted(guard) => text += &format!(" counted by {}", program.guard_name(id, guard)),
    }
    for part in outline.parts() {
        let formula = super::or_emp(proof.objects.get(&(id, part)));
        let lead = match part {
            Part::Lends if *formula == Formula::emp() => continue,
            Part::Lends => "lends".to_owned(),
            Part::Guard(guard) => format!("with {} invariant", program.guard_name(id, guard)),
        };
        text += &match layouts(program, &formula) {
            [line, _] if lead.len() + line.len() + 4 <= WIDTH => format!("\n  {lead} {line}"),
            [_, lines] => format!("\n  {lead}\n       {}", lines.replace('\n', "\n    ")),
        };
    }
    text + ";\n"
}

/// `formula` on one line, and on as many as it needs.
fn layouts(names: &dyn Names, formula: &Formula) -> [String; 2] {
    let printer = Printer { names, notation: Notation::Ascii };
    [printer.line(formula), printer.wrapped(formula, WIDTH - 20)]
}

fn is_annotated(annotations: &Annotations, site: Annotated) -> bool {
    match site {
        Annotated::Resource(id) => annotations.invariants.contains_key(&id),
        Annotated::Thread(id) => annotations.preconditions.contains_key(&id),
        Annotated::Proc(id) => annotations.contracts.contains_key(&id),
        Annotated::Token(id) => annotations.loans.contains_key(&id) || annotations.promises.contains_key(&id),
        Annotated::Object(id) => annotations.objects.contains_key(&(id, Part::Lends)),
        Annotated::Loop(id) => annotations.loops.contains_key(&id),
    }
}

/// The stretches between the tokens of `text` that hold a comment.
fn comments_in(text: &str) -> String {
    let tokens = lex(text).unwrap_or_default();
    let ends = std::iter::once(0).chain(tokens.iter().map(|token| token.span.end as usize));
    ends.zip(&tokens)
        .map(|(end, next)| &text[end..next.span.start as usize])
        .filter(|gap| !gap.trim().is_empty())
        .collect()
}
