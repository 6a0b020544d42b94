//! The commands in the README and the docs print what those say they print.
//!
//! In a `console` block each `$ ` line is run by the shell, and the lines after it are its output.
//! A line `...` stands for any number of lines.

use std::path::Path;
use std::process::Command;

use crate::support::*;

fn matches(expected: &[&str], actual: &[&str]) -> bool {
    match expected {
        [] => actual.is_empty(),
        ["...", rest @ ..] => (0..=actual.len()).any(|skipped| matches(rest, &actual[skipped..])),
        [first, rest @ ..] => actual.first() == Some(first) && matches(rest, &actual[1..]),
    }
}

/// Runs the commands of one page in a folder of its own, and says how many there were.
pub fn run_page(page: &Path) -> usize {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("examples")).unwrap();
    files_in("examples").iter().for_each(|path| {
        _ = std::fs::copy(path, folder.path().join("examples").join(path.file_name().unwrap())).unwrap()
    });
    let search_path =
        format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let text = std::fs::read_to_string(page).unwrap();
    let blocks = text.split("```console").skip(1).map(|block| block.split("```").next().unwrap());
    let commands = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    let check = |entry: &str| {
        let (command, expected) = entry.split_once('\n').unwrap_or((entry, ""));
        let script = format!("exec 2>&1; {}", command.replace("cargo run --release --", "biabduce"));
        let output = Command::new("sh")
            .args(["-c", &script])
            .current_dir(folder.path())
            .env("PATH", &search_path)
            .env_remove("CLICOLOR_FORCE")
            .output()
            .unwrap();
        let actual = String::from_utf8(output.stdout).unwrap();
        let lines =
            |text: &'_ str| text.trim_end().lines().map(str::trim_end).map(str::to_owned).collect::<Vec<_>>();
        let (wanted, found) = (lines(expected), lines(&actual));
        let [wanted, found] =
            [&wanted, &found].map(|lines| lines.iter().map(String::as_str).collect::<Vec<_>>());
        assert!(matches(&wanted, &found), "{}: `{command}` prints\n{actual}", page.display());
    };
    commands.map(check).count()
}

#[test]
fn the_readme() {
    assert!(run_page(&Path::new(ROOT).join("README.md")) >= 1);
}

#[test]
fn the_other_pages() {
    let pages = files_in("docs").into_iter().filter(|path| path.extension().is_some_and(|it| it == "md"));
    assert!(pages.map(|page| run_page(&page)).sum::<usize>() >= 10);
}
