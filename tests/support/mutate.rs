//! Small edits to the text of a program.

use std::ops::Range;

use biabduce_prover::syntax::{TokenKind, lex};
use fastrand::Rng;
use itertools::Itertools;

const KEYWORDS: &str = "pred resource shared init proc op thread requires ensures invariant if else while with when atomic new dispose cas \
                        skip assert assume break continue return nil true false emp list ls lseg _ \
                        ghost token of unique promises lends holds controls for without read \
                        condition fork object frozen splits roles good counted by locked";

pub fn mutant(original: &str, random: &mut Rng) -> String {
    let edits = 1 + usize::from(random.u8(..4) == 0);
    (0..edits).fold(original.to_owned(), |text, _| {
        std::iter::repeat_with(|| edit(&text, random)).take(50).flatten().next().unwrap_or(text.clone())
    })
}

fn edit(text: &str, random: &mut Rng) -> Option<String> {
    let tokens = lex(text).ok()?;
    let word = |at: usize| &text[tokens[at].span.range()];
    let replaced =
        |range: Range<usize>, by: &str| format!("{}{by}{}", &text[..range.start], &text[range.end..]);
    // A simple statement runs from after a brace or `;` up to its own `;`.
    let boundaries = (0..tokens.len()).filter(|&at| matches!(word(at), "{" | "}" | ";"));
    let inside = |&(before, end): &(usize, usize)| {
        word(end) == ";"
            && before + 1 < end
            && !matches!(word(before + 1), "resource" | "shared" | "pred" | "condition" | "object")
    };
    let statements = boundaries
        .tuple_windows()
        .filter(inside)
        .map(|(before, end)| tokens[before + 1].span.to(tokens[end].span).range())
        .collect_vec();
    let index = random.usize(..statements.len().max(1));
    let statement = statements.get(index)?.clone();
    let at = random.usize(1..tokens.len() - 1);
    let is_variable = |&at: &usize| {
        tokens[at].kind == TokenKind::Word
            && !KEYWORDS.split_whitespace().contains(&word(at))
            && word(at + 1) != "("
    };
    match random.u8(..12) {
        0 | 1 => Some(replaced(statement, "")),
        2 => Some(replaced(statement.clone(), &text[statement].repeat(2))),
        3 | 4 => {
            let next = statements.get(index + 1)?.clone();
            Some(replaced(
                statement.start..next.end,
                &[&text[next.clone()], &text[statement.end..next.start], &text[statement]].concat(),
            ))
        }
        5 => {
            let target =
                statements[random.usize(index.saturating_sub(4)..statements.len().min(index + 5))].end;
            Some(replaced(target..target, &text[statement]))
        }
        6 => {
            let start = random.choice(
                (0..tokens.len()).filter(|&at| matches!(word(at), "when" | "if" | "while")).collect_vec(),
            )?;
            let end = (start..tokens.len()).find(|&at| matches!(word(at), "{" | "invariant"))?;
            let guard = tokens[start + 1].span.to(tokens[end - 1].span).range();
            Some(replaced(
                guard.clone(),
                &if random.bool() { format!("!({})", &text[guard]) } else { "*".to_owned() },
            ))
        }
        7 | 8 => {
            let options: &[&str] = match word(at) {
                "true" | "false" => &["true", "false"],
                "=" | "!=" => &["=", "!="],
                "<" | "<=" | ">" | ">=" => &["<", "<=", ">", ">="],
                "&&" | "||" => &["&&", "||"],
                "+" | "-" => &["+", "-"],
                "/" | "%" => &["/", "%"],
                "nil" => &["*"],
                "lock" | "unlock" if word(at + 1) == "(" => &["lock", "unlock"],
                "while" => &["if"],
                "ls" | "lseg" => &["ls", "lseg"],
                "break" | "continue" => &["break", "continue", "return"],
                _ if tokens[at].kind == TokenKind::Integer => &["0", "1", "2", "3"],
                name if word(at - 1) == "thread" && word(at + 1) != "[" => {
                    return Some(replaced(tokens[at].span.range(), &format!("{name}[2]")));
                }
                _ => return None,
            };
            Some(replaced(
                tokens[at].span.range(),
                random.choice(options).filter(|&&other| other != word(at))?,
            ))
        }
        _ => {
            let near = (at.saturating_sub(40).max(1)..(at + 40).min(tokens.len() - 1)).filter(is_variable);
            let other = random.choice(
                near.filter(|&other| {
                    (word(other - 1) == ".") == (word(at - 1) == ".") && word(other) != word(at)
                })
                .collect_vec(),
            )?;
            is_variable(&at).then(|| replaced(tokens[at].span.range(), word(other)))
        }
    }
}
