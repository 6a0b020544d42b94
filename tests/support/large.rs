//! Safe programs of any size, each of which is hard for a naive analysis in its own way.

use itertools::Itertools;

#[derive(Clone, Copy, Debug)]
pub enum Family {
    /// A chain of slots. Each invariant only shows once the next is known.
    Pipeline,
    /// Pairs of threads that share nothing.
    Buffers,
    /// One thread with 2ⁿ paths.
    Branches,
    /// Procedures that would take 2ⁿ copies to inline.
    Calls,
    /// A chain of linked queues, which footprints alone cannot prove.
    Queues,
}

pub const FAMILIES: [Family; 5] =
    [Family::Pipeline, Family::Buffers, Family::Branches, Family::Calls, Family::Queues];

impl Family {
    pub fn program(self, size: usize) -> String {
        let is_linked = matches!(self, Family::Queues);
        let send = |at: usize| match is_linked {
            false => format!("with r{at} when c{at} = nil {{ c{at} := x; }}"),
            true => format!(
                "x.next := nil; with r{at} {{ if c{at} = nil {{ c{at} := x; }} else {{ t{at}.next := x; }} t{at} := x; }}"
            ),
        };
        let receive = |at: usize| {
            format!(
                "with r{at} when c{at} != nil {{ x := c{at}; c{at} := {}; }}",
                if is_linked { "x.next" } else { "nil" }
            )
        };
        let (produce, consume) =
            (|at| format!("x := new(); {}", send(at)), |at| format!("{} dispose(x);", receive(at)));
        let forever = |name: String, body: String| format!("thread {name} {{ while true {{ {body} }} }}\n");
        let (resources, code) = match self {
            Family::Pipeline | Family::Queues => {
                let relays = (1..size)
                    .map(|at| forever(format!("relay{at}"), format!("{} {}", receive(at - 1), send(at))))
                    .join("");
                (
                    size,
                    forever("source".into(), produce(0))
                        + &relays
                        + &forever("sink".into(), consume(size - 1)),
                )
            }
            Family::Buffers => (
                size,
                (0..size)
                    .map(|at| {
                        forever(format!("p{at}"), produce(at)) + &forever(format!("q{at}"), consume(at))
                    })
                    .join(""),
            ),
            Family::Branches => {
                let choices = (0..size).map(|at| {
                    format!("a{at} := *; if a{at} = 0 {{ {} }} else {{ {} }}\n", produce(0), consume(0))
                });
                (1, format!("thread t[*] {{\n{}}}\n", choices.format("")))
            }
            Family::Calls => {
                let procs =
                    (0..size).map(|at| format!("proc p{}() {{ p{at}(); p{at}(); }}\n", at + 1)).join("");
                (
                    1,
                    format!(
                        "proc p0() {{ {} }}\n{procs}thread producer {{ p{size}(); }}\nthread consumer {{ {} }}\n",
                        produce(0),
                        consume(0)
                    ),
                )
            }
        };
        let declarations = (0..resources)
            .map(|at| {
                if is_linked {
                    format!("resource r{at}(c{at}, t{at});\n")
                } else {
                    format!("resource r{at}(c{at});\n")
                }
            })
            .join("");
        format!(
            "{declarations}init {{\n{}}}\n{code}",
            (0..resources).map(|at| format!("c{at} := nil;\n")).join("")
        )
    }
}

/// Each thread would clear its variable if the one before it had, so none ever does.
pub fn ring(size: usize) -> String {
    let variable = |at: usize| format!("x{}", at % size);
    let thread = |at| {
        format!(
            "thread t{at} {{ if {} = 0 {{ {1} := 0; }} assert {1} = 1; }}\n",
            variable(at),
            variable(at + 1)
        )
    };
    let ones: String = (0..size).map(|at| format!("{} := 1; ", variable(at))).collect();
    let names: Vec<String> = (0..size).map(variable).collect();
    format!("shared {};\ninit {{ {ones}}}\n{}", names.join(", "), (0..size).map(thread).collect::<String>())
}
