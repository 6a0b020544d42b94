//! Z3, as one subprocess that is asked many questions.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::automata::Variable;
use super::expr::Expr;
use crate::budget::GaveUp;
use crate::lang::graph::Symbol;
use crate::lang::{Arithmetic, Id, Relation, Table};

/// In Z3's own units, which are the same on every machine. It is a few seconds.
const WORK_PER_QUESTION: u32 = 20_000_000;
const LONGEST_LINE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stuck {
    Limit(GaveUp),
    /// Z3 has ended, or has said something that is no answer.
    Crash,
    /// It has answered `unknown`.
    Undecided,
}

impl From<GaveUp> for Stuck {
    fn from(why: GaveUp) -> Stuck {
        Stuck::Limit(why)
    }
}

/// Its pipes have threads of their own, so that a solver that hangs cannot hold up the deadline.
pub struct Solver {
    child: Child,
    keeper: Option<Child>,
    questions: Sender<String>,
    answers: Receiver<String>,
    deadline: Option<Instant>,
}

impl Solver {
    /// `BIABDUCE_Z3`, or else `z3` on the path.
    pub fn program() -> std::ffi::OsString {
        std::env::var_os("BIABDUCE_Z3").filter(|path| !path.is_empty()).unwrap_or("z3".into())
    }

    pub fn start(deadline: Option<Instant>) -> io::Result<Solver> {
        let mut command = Command::new(Solver::program());
        command.args(["-smt2", "-in"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut keeper = keeper(&mut command);
        let mut child = command.spawn().inspect_err(|_| dismiss(&mut keeper))?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        // A solver that never stops talking must wait, or its words would fill the memory.
        let ((questions, asked), (answered, answers)) = (mpsc::channel::<String>(), mpsc::sync_channel(64));
        let solver = Solver { child, keeper, questions, answers, deadline };
        let (mut input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        std::thread::Builder::new()
            .spawn(move || asked.iter().try_for_each(|text| input.write_all(text.as_bytes())))?;
        std::thread::Builder::new().spawn(move || {
            let (mut output, mut line) = (BufReader::new(output), String::new());
            while (&mut output).take(LONGEST_LINE).read_line(&mut line).is_ok_and(|length| length > 0)
                && answered.send(std::mem::take(&mut line)).is_ok()
            {}
        })?;
        _ = solver.questions.send(format!("(set-option :rlimit {WORK_PER_QUESTION})\n(push 1)\n"));
        Ok(solver)
    }

    fn line(&self) -> Result<String, Stuck> {
        let left = self
            .deadline
            .map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
        match self.answers.recv_timeout(left) {
            Ok(line) if !left.is_zero() => Ok(line),
            Err(RecvTimeoutError::Disconnected) => Err(Stuck::Crash),
            _ => Err(GaveUp::Timeout.into()),
        }
    }

    /// Values for the variables of `formula` that satisfy it, if there are any. Flags are 0 or 1.
    pub fn solve(
        &self,
        formula: &Expr,
        variables: &Table<Symbol, Variable>,
    ) -> Result<Option<BTreeMap<Symbol, i128>>, Stuck> {
        let (mut body, mut names) = (String::new(), BTreeMap::new());
        write(formula, variables, &mut names, &mut body);
        let declare = |(symbol, name): (&Symbol, &String)| {
            format!("(declare-const {name} {})", if variables[*symbol].is_flag { "Bool" } else { "Int" })
        };
        _ = self.questions.send(format!(
            "(pop 1)(push 1){}(assert {body})(check-sat)\n",
            names.iter().map(declare).join("")
        ));
        match self.line()?.trim() {
            "unsat" => return Ok(None),
            "sat" if names.is_empty() => return Ok(Some(BTreeMap::new())),
            "sat" => _ = self.questions.send(format!("(get-value ({}))\n", names.values().join(" "))),
            "unknown" => return Err(Stuck::Undecided),
            _ => return Err(Stuck::Crash),
        }
        let mut reply = self.line()?;
        while reply.matches('(').count() > reply.matches(')').count()
            && reply.len() < 64 * LONGEST_LINE as usize
        {
            reply += &self.line()?;
        }
        // Every name is in bars, so the values are what stands between the names.
        let values: Vec<i128> = reply.split('|').skip(2).step_by(2).map(number).try_collect()?;
        (values.len() == names.len())
            .then(|| Some(names.into_keys().zip(values).collect()))
            .ok_or(Stuck::Crash)
    }
}

impl Drop for Solver {
    fn drop(&mut self) {
        dismiss(&mut self.keeper);
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Starts a process that kills `solver` when its own input ends, and so when this process does,
/// however that happens. It kills a whole group, since the solver may be a script that starts the real one.
#[cfg(unix)]
fn keeper(solver: &mut Command) -> Option<Child> {
    use std::os::unix::process::CommandExt;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", "read -r line; kill -s KILL 0"]).process_group(0);
    let keeper = shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()?;
    solver.process_group(keeper.id() as i32);
    Some(keeper)
}

#[cfg(not(unix))]
fn keeper(_: &mut Command) -> Option<Child> {
    None
}

/// Waiting closes its input.
fn dismiss(keeper: &mut Option<Child>) {
    _ = keeper.take().map(|mut keeper| keeper.wait());
}

fn number(text: &str) -> Result<i128, Stuck> {
    match text.replace(|c: char| c.is_whitespace() || "()".contains(c), "").as_str() {
        "true" => Ok(1),
        "false" => Ok(0),
        digits => digits.parse().map_err(|_| Stuck::Undecided),
    }
}

fn write(
    expr: &Expr,
    variables: &Table<Symbol, Variable>,
    names: &mut BTreeMap<Symbol, String>,
    out: &mut String,
) {
    let head = match *expr {
        Expr::Int(n) if n < 0 => return out.push_str(&format!("(- {})", n.unsigned_abs())),
        Expr::Int(n) => return out.push_str(&n.to_string()),
        Expr::Bool(b) => return out.push_str(&b.to_string()),
        Expr::Var(symbol) => {
            // The space keeps Z3 from dropping the bars, and the number keeps names apart.
            let plain = || variables[symbol].name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            return out.push_str(
                names.entry(symbol).or_insert_with(|| format!("|{} {}|", plain(), symbol.index())),
            );
        }
        Expr::Not(_) => "not",
        Expr::All(_) => "and",
        Expr::Remainder(..) => "mod",
        Expr::Compare(Relation::Equal, _) => "=",
        Expr::Compare(Relation::NotEqual, _) => "distinct",
        Expr::Compare(Relation::Less, _) => "<",
        Expr::Compare(Relation::LessEqual, _) => "<=",
        Expr::Compare(Relation::Greater, _) => ">",
        Expr::Compare(Relation::GreaterEqual, _) => ">=",
        Expr::Calculate(Arithmetic::Add, _) => "+",
        Expr::Calculate(Arithmetic::Subtract, _) => "-",
        Expr::Calculate(Arithmetic::Multiply, _) => "*",
        // Z3 rounds down only if the divisor is positive.
        Expr::Calculate(operator, ref both) => {
            for (before, operand) in ["(let ((a ", ") (b "].into_iter().zip(&both[..]) {
                out.push_str(before);
                write(operand, variables, names, out);
            }
            return out.push_str(match operator {
                Arithmetic::Divide => ")) (ite (> b 0) (div a b) (div (- a) (- b))))",
                _ => ")) (ite (> b 0) (mod a b) (- (mod (- a) (- b)))))",
            });
        }
    };
    out.extend(["(", head]);
    for operand in expr.operands() {
        out.push(' ');
        write(operand, variables, names, out);
    }
    if let Expr::Remainder(_, modulus) = expr {
        out.push_str(&format!(" {modulus}"));
    }
    out.push(')');
}
