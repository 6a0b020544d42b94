//! The text of a program without the proof that is written in it.

use super::surface::{Block, Item, StatementKind};
use super::{Program, Source, Span, parse};

/// `source` with blanks in place of its annotations, ghosts and objects, so that all else keeps its place.
pub fn without_ghosts(source: &Source, program: &Program) -> Option<Source> {
    let (dialect, tokens) = source.tokens().ok().filter(|_| source.is_ccr())?;
    let text = source.text();
    let keyword = |words: &[&str], name: Span| {
        let before = tokens[..tokens.partition_point(|it| it.span.start < name.start)].iter().rev();
        before.map(|it| it.span).find(|it| words.contains(&&text[it.range()]))
    };
    let mut spans: Vec<Span> = program.annotation_spans.iter().map(|it| it.1).collect();
    for item in parse::items(source, &tokens, dialect).ok()? {
        match item {
            Item::Ghost(names) => {
                spans.push(keyword(&["ghost"], names.first()?.span)?.to(names.last()?.span))
            }
            Item::Token(token) => spans.push(token.head),
            Item::Object(object) => spans.push(object.span),
            Item::Init { body, .. } => ghost_code(&body, &mut spans),
            Item::Proc(routine) | Item::Thread { routine, .. } => {
                if let Some(first) = routine.holds.first().map(|it| &it.1).or(routine.controls.first()) {
                    spans.push(keyword(&["holds", "controls"], first.span)?.to(routine.head));
                }
                ghost_code(&routine.body, &mut spans);
            }
            _ => {}
        }
    }
    let mut bytes = text.as_bytes().to_vec();
    for span in spans {
        bytes[span.range()].iter_mut().filter(|it| **it != b'\n').for_each(|it| *it = b' ');
    }
    Some(Source::new(source.name(), String::from_utf8(bytes).ok()?))
}

fn ghost_code(block: &Block, spans: &mut Vec<Span>) {
    for statement in &block.statements {
        match &statement.kind {
            StatementKind::Ghost(_) => spans.push(statement.span),
            StatementKind::If(_, yes, no) => [yes].into_iter().chain(no).for_each(|it| ghost_code(it, spans)),
            StatementKind::While(.., body) | StatementKind::With(.., body) => ghost_code(body, spans),
            _ => {}
        }
    }
}
