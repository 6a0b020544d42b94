//! A run as a table.

use anstyle::AnsiColor;
use itertools::Itertools;

use super::bug::{Row, Run};
use crate::report::style::Style;
use crate::report::style::counted;

/// Of a longer schedule only the start and the end are shown.
const MOST_ROWS: usize = 120;
/// More threads than this share one column.
const MOST_COLUMNS: usize = 16;

pub fn schedule(run: &Run, style: Style) -> String {
    let title = if run.shortest { "Shortest schedule" } else { "Schedule" };
    steps(
        &format!("{title} ({})", counted(run.trace.len() - run.stuck.len(), "step")),
        &run.actors,
        &run.trace,
        style,
    )
}

/// One column for each thread. Each row has a single entry, so a long one may run into the next column.
pub fn steps(title: &str, actors: &[String], trace: &[Row], style: Style) -> String {
    let length = |text: &str| text.chars().count();
    let room = (72 / actors.len()).clamp(8, 28);
    let widest = |actor: &String| {
        trace.iter().filter(|row| row.thread == *actor).map(|row| length(&row.text)).max().unwrap_or(0)
    };
    let widths = actors.iter().map(|actor| widest(actor).min(room).max(length(actor)) + 2).collect_vec();
    let names = (actors.len() > MOST_COLUMNS).then(|| actors.iter().map(|it| length(it) + 2).max()).flatten();
    let entries = trace.iter().map(|row| {
        let indent: usize = actors
            .iter()
            .zip(&widths)
            .take_while(|(actor, _)| **actor != row.thread)
            .map(|(_, width)| width)
            .sum();
        let text = if length(&row.text) > 60 {
            row.text.chars().take(57).chain("...".chars()).collect()
        } else {
            row.text.clone()
        };
        names.map_or_else(|| " ".repeat(indent), |width| format!("{:width$}", row.thread)) + &text
    });
    let entries = entries.collect_vec();
    let header = match names {
        Some(_) => "thread".to_owned(),
        None => actors.iter().zip(&widths).map(|(actor, &width)| format!("{actor:width$}")).join(""),
    };
    let total = entries.iter().map(|entry| length(entry) + 2).chain([length(&header)]).max().unwrap_or(0);
    let hidden = if trace.len() > MOST_ROWS { MOST_ROWS / 3..trace.len() - 2 * MOST_ROWS / 3 } else { 0..0 };
    let rows = trace.iter().zip(entries).enumerate().filter_map(|(index, (row, entry))| {
        if hidden.contains(&index) {
            return (index == hidden.start).then(|| {
                format!("       ... {} more, which `--format json` lists", counted(hidden.len(), "step"))
            });
        }
        let effect = if row.is_faulty {
            style.paint(AnsiColor::Red.on_default().bold(), &format!("<- {}", row.effect))
        } else {
            row.effect.clone()
        };
        Some(format!("{:4}  {:4}  {entry:total$}{effect}", index + 1, row.line).trim_end().to_owned())
    });
    style
        .section(title, [style.heading(format!("step  line  {header}").trim_end())].into_iter().chain(rows))
        .unwrap_or_default()
}
