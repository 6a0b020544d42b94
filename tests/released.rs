//! Every released item of the library, used as another crate would. Add to this file; never edit it to
//! follow a change, since that change would break other programs in the same way.

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;

use biabduce::{Domain, Forget, Interference, Options, Report, Source, Spec, Style, Transform, Verdict};

fn example(name: &str) -> Source {
    let read: fn(&Path) -> Result<Source, Box<Report>> = biabduce::read_file;
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("examples/{name}.ccr"))).unwrap()
}

fn is_data<T: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>(_: &T) {}

fn are_distinct<T: Copy + Debug + Eq + Send + Sync + 'static>(values: &[T]) {
    assert!(values.windows(2).all(|pair| pair[0] != pair[1]));
}

fn json(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap()
}

#[test]
fn the_commands() {
    type Command = fn(&Source, &Options) -> Report;
    let question = Source::new("question", "x |-> nil |- list(x)");
    let runs: [(Command, Source, Verdict); 9] = [
        (biabduce::synth, example("buffer"), Verdict::Verified),
        (biabduce::check, example("buffer"), Verdict::Unknown),
        (biabduce::explore, example("double_free"), Verdict::Bug),
        (biabduce::rg, example("ready_flag"), Verdict::Verified),
        (biabduce::shape, example("treiber"), Verdict::Verified),
        (biabduce::lin, example("treiber"), Verdict::Verified),
        (biabduce::bounds, example("treiber"), Verdict::Verified),
        (biabduce::prove, question.clone(), Verdict::Valid),
        (biabduce::abduce, question.clone(), Verdict::Valid),
    ];
    for (command, source, verdict) in runs {
        assert_eq!(command(&source, &Options::default()).verdict(), verdict, "{}", source.name());
    }
    let refine: fn(&Source, &Source, &Options) -> Report = biabduce::refine;
    assert_eq!(refine(&question, &question, &Options::default()).verdict(), Verdict::Error);
}

#[test]
fn files_are_run_with_closures_that_borrow() {
    let (options, mut statuses) = (Options::default(), Vec::<u8>::new());
    let paths = [PathBuf::from(example("buffer").name()), PathBuf::from("no such file")];
    biabduce::run_on_files(
        &paths,
        |source| biabduce::synth(source, &options),
        |report| statuses.push(report.exit_status()),
    );
    assert_eq!(statuses, [0, 2]);
}

#[test]
fn the_options() {
    let mut options = Options::default();
    assert_eq!((options.timeout, options.max_memory), (Some(Duration::from_secs(60)), 1024usize));
    assert_eq!((options.transformer, Transform::default()), (Transform::Refined, Transform::Refined));
    (options.deny_leaks, options.allow_races, options.forget) = (true, true, Some(Forget::All));
    (options.explain, options.outline, options.page, options.annotate, options.drawing) =
        (true, true, true, true, true);
    (options.domain, options.interference) = (Some(Domain::Boxes), Some(Interference::Writes));
    (options.transitive, options.precision) = (true, Some(2usize));
    (options.relate, options.spec) = (Some(String::from("a = b")), Some(Spec::Stack));
    (options.max_copies, options.max_steps, options.max_states) = (Some(2u32), Some(9usize), Some(99usize));
    is_data(&options);
    assert!(biabduce::synth(&example("buffer"), &options).annotated().unwrap().contains("invariant"));
    let drawing: Option<String> = biabduce::rg(&example("ready_flag"), &options).to_dot(Style::default());
    assert!(drawing.unwrap().starts_with("digraph"));
}

#[test]
fn the_enums() {
    let verdicts =
        [Verdict::Verified, Verdict::Bug, Verdict::Valid, Verdict::Invalid, Verdict::Error, Verdict::Unknown];
    are_distinct(&verdicts);
    are_distinct(&[Forget::Invariants, Forget::All]);
    are_distinct(&[Domain::Const, Domain::Powerset, Domain::Boxes]);
    are_distinct(&[Interference::Writes, Interference::Transitions]);
    are_distinct(&[Transform::Basic, Transform::Refined]);
    are_distinct(&[Spec::Stack, Spec::Queue]);
    assert_eq!(json(verdicts), r#"["verified","bug","valid","invalid","error","unknown"]"#);
    assert_eq!(json((Domain::Const, Interference::Writes, Spec::Queue)), r#"["const","writes","queue"]"#);
    assert_eq!((&Verdict::Bug as &dyn Display).to_string(), "bug");
}

#[test]
fn sources_and_reports() {
    let source = Source::new(String::from("a.ccr"), "thread t {\r\n x := new(); }");
    assert_eq!((source.name(), source.text()), ("a.ccr", "thread t {\n x := new(); }"));
    let mut style = Style::default();
    (style.ascii, style.color) = (true, false);
    let report = biabduce::synth(&example("buffer"), &Options::default());
    is_data(&(source.clone(), style, report.clone()));
    let parts: [Option<&str>; 3] = [report.invariant("buf"), report.reason(), report.annotated()];
    assert_eq!(parts, [Some("!full && emp || full && c |-> _"), None, None]);
    let texts: [String; 3] = [report.to_text(style), report.to_json(), report.to_html(style)];
    assert!(texts.iter().all(|text| text.contains("verified")));
    let warnings: String = biabduce::synth(&source, &Options::default()).diagnostics(style);
    assert!(warnings.contains("leak"));
}
