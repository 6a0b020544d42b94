//! Writes annotations into the text of a program, and leaves the rest as it is.

use std::sync::Arc;

use biabduce_prover::syntax::lex;
use biabduce_prover::{Formula, Names, Notation, Predicate, Printer};
use itertools::Itertools;

use super::{
    Annotated, Annotations, AsWritten, FieldId, ObjectId, Part, Program, ResourceId, Source, Span, Tenure,
    predicates_in,
};

const WIDTH: usize = 100;

/// The text of `source` with each annotation of `proof` that `program` does not have.
pub fn annotated(source: &Source, program: &Program, proof: &Annotations) -> String {
    let (text, written) = (source.text(), &program.annotations);
    let clauses = |head: Span, clauses: Vec<(String, [String; 2])>| {
        let inline = clauses.iter().map(|(keyword, [line, _])| format!(" {keyword} {line}")).join("");
        if clauses.len() <= 2 && source.column(head.after()) + inline.len() + 2 <= WIDTH {
            return (head.after(), inline);
        }
        let line = text[..head.start as usize].rsplit('\n').next().unwrap_or_default();
        let margin = format!("\n{}  ", &line[..line.len() - line.trim_start().len()]);
        let clause = |(keyword, [_, lines]): (String, [String; 2])| {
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
    let objects = program.objects.ids().filter(|&id| !written.has(Annotated::Object(id)));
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
            Some(head) => {
                edits.push(clauses(head, vec![("invariant".to_owned(), layouts(program, invariant))]))
            }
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
    for site in proof.sites().into_iter().filter(|&it| !written.has(it)) {
        let head = match site {
            Annotated::Thread(id) if says_something(&proof.preconditions[&id]) => program.threads[id].head,
            Annotated::Proc(id) => program.procs[id].head,
            Annotated::Loop(id) if says_something(&proof.loops[&id]) => program.loops[id].span,
            Annotated::Token(id) => program.tokens[id].head,
            _ => continue,
        };
        edits.push(clauses(head, clauses_of(program, proof, site, layouts)));
    }
    let forgotten = program.annotation_spans.iter().filter(|&&(site, _)| !written.has(site));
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
        if part == Part::Lends && *formula == Formula::emp() {
            continue;
        }
        let lead = lead(program, id, part);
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

/// The annotation of `site`: each keyword, and its formula as `print` gives it.
pub fn clauses_of<T>(
    program: &Program,
    proof: &Annotations,
    site: Annotated,
    print: impl Fn(&dyn Names, &Formula) -> T,
) -> Vec<(String, T)> {
    let clause =
        |word: &str, formula: Option<&Arc<Formula>>| Some((word.to_owned(), print(program, formula?)));
    match site {
        Annotated::Resource(id) => Vec::from_iter(clause("invariant", proof.invariants.get(&id))),
        Annotated::Thread(id) => Vec::from_iter(clause("requires", proof.preconditions.get(&id))),
        Annotated::Proc(id) => {
            let cases = proof.contracts.get(&id).into_iter().flat_map(|it| it.iter());
            let words = || ["requires", "ensures"].map(str::to_owned).into_iter();
            cases.flat_map(|case| words().zip(program.printed(Some(id), case, &print))).collect()
        }
        Annotated::Loop(id) => {
            let names = AsWritten::new(program, program.loops[id].unit).in_loop();
            Vec::from_iter(proof.loops.get(&id).map(|it| ("invariant".to_owned(), print(&names, it))))
        }
        Annotated::Token(id) => {
            [clause("promises", proof.promises.get(&id)), clause("lends", proof.loans.get(&id))]
                .into_iter()
                .flatten()
                .collect()
        }
        Annotated::Object(id) => {
            let parts = program.objects[id].outline.parts();
            parts
                .filter_map(|part| clause(&lead(program, id, part), proof.objects.get(&(id, part))))
                .collect()
        }
    }
}

/// The words before a formula of an object.
fn lead(program: &Program, id: ObjectId, part: Part) -> String {
    match part {
        Part::Lends => "lends".to_owned(),
        Part::Guard(guard) => format!("with {} invariant", program.guard_name(id, guard)),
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
