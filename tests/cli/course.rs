//! The lessons print what they say, and `check` marks each exercise.

use itertools::Itertools;
use rayon::prelude::*;

use crate::manual::run_page;
use crate::support::*;

#[test]
fn each_lesson_has_an_example_a_twin_and_an_exercise() {
    let lessons = files_in("docs/course");
    assert_eq!(lessons.len(), 9);
    lessons.par_iter().for_each(|lesson| {
        let text = std::fs::read_to_string(lesson).unwrap();
        let (_, rest) = text.split_once("## Break it").unwrap();
        let (twin, exercise) = rest.split_once("## Exercise").unwrap();
        assert!(text.contains(": verified (") && twin.contains(": bug ("), "{lesson:?}");
        assert!(exercise.contains("exercise.ccr: unknown") || exercise.contains("exercise.ccr: bug"));
        assert!(run_page(lesson) >= 4);
    });
}

#[test]
fn check_accepts_each_solution() {
    for lesson in files_in("docs/course") {
        let text = std::fs::read_to_string(&lesson).unwrap();
        let (_, exercise) = text.split_once("## Exercise").unwrap();
        let mut commands = exercise.lines().filter_map(|line| line.strip_prefix("$ biabduce "));
        let mut program = run(commands.next().unwrap().trim_end_matches(" > exercise.ccr")).stdout;
        let changes = exercise.split("```diff\n").nth(1).unwrap().split("```").next().unwrap();
        for (old, new) in changes.lines().tuples() {
            assert!(program.contains(&old[1..]), "{lesson:?}: {old}");
            program = program.replace(&old[1..], &new[1..]);
        }
        let check = commands.next().unwrap().trim_end_matches(" exercise.ccr");
        assert_eq!(warnings(&assert_verdict(check, "verified", &program)), [""; 0], "{lesson:?}");
    }
}
