//! Random programs with mutexes, conditions, threads and counted cells. Each follows a discipline, and slips now and then.

use fastrand::Rng;
use itertools::Itertools;

/// How the cell `o`, which has a mutex, comes to its end.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Never,
    AfterJoins,
    ByCount,
}

struct Generator<'r> {
    random: &'r mut Rng,
    ending: Ending,
    /// What is taken for the fields of `o`: its mutex, a resource or `atomic`.
    guard: &'static str,
    /// In a hundred choices, how many ignore the discipline.
    recklessness: u8,
}

pub fn program(random: &mut Rng) -> String {
    let ending = [Ending::Never, Ending::AfterJoins, Ending::ByCount][random.usize(..3)];
    let guard = ["o.lock", "o.lock", "o.lock", "g", "atomic"][random.usize(..5)];
    let recklessness = [0, 3, 8, 15][random.usize(..4)];
    Generator { random, ending, guard, recklessness }.program()
}

impl Generator<'_> {
    fn slips(&mut self) -> bool {
        self.random.u8(..100) < self.recklessness
    }

    /// The first option, unless it slips.
    fn usually(&mut self, options: &[&str]) -> String {
        options[if self.slips() { self.random.usize(1..options.len()) } else { 0 }].to_owned()
    }

    fn section(&mut self, mutex: &str, body: &str) -> String {
        match self.random.u8(..4) {
            _ if self.slips() && self.random.bool() => body.to_owned(),
            _ if mutex == "atomic" => format!("atomic {{ {body} }}"),
            0 => format!("with {mutex} {{ {body} }}"),
            1 if mutex == "m" => {
                format!("enter(); {body} {}", self.usually(&["leave();", "", "leave(); leave();"]))
            }
            _ => {
                let unlock = format!("unlock({mutex});");
                format!(
                    "lock({mutex}); {body} {}",
                    self.usually(&[&unlock, "", &unlock.repeat(2), "unlock(m);"])
                )
            }
        }
    }

    fn waiting(&mut self, mutex: &str, test: &str, body: &str) -> String {
        let text = match mutex {
            "atomic" => format!("assume !({test}); {body}"),
            _ => format!(
                "{} {test} {{ wait(c, {mutex}); }} {body} broadcast(c);",
                self.usually(&["while", "if"])
            ),
        };
        self.section(mutex, &text)
    }

    fn idiom(&mut self) -> String {
        let (guard, after) = (self.guard, self.usually(&["", "x.val := 2;", "dispose(x);"]));
        let free = self.usually(&["dispose(x);", "dispose(x); dispose(x);", ""]);
        match self.random.u8(..13) {
            0 => format!("x := new(); {} {after}", self.section("m", "x.next := top; top := x; signal(c);")),
            1 => format!("{} {free}", self.waiting("m", "top = nil", "x := top; top := x.next;")),
            2 => self.section(guard, "o.val := o.val + 1;"),
            3 => format!(
                "x := new(); {} {after}",
                self.section(guard, "x.next := o.items; o.items := x; signal(c);")
            ),
            4 => {
                format!("{} {free}", self.waiting(guard, "o.items = nil", "x := o.items; o.items := x.next;"))
            }
            5 => self.usually(&["k := o.size;", "o.size := 2;"]),
            6 => {
                let join = self.usually(&["join(h);", "", "join(h); join(h);", "k := x.val; join(h);"]);
                format!(
                    "x := new(); h := fork fill(x); {join} assert x.val = {}; {free}",
                    self.usually(&["1", "2"])
                )
            }
            7 => format!("x := new(); fork consume(x); {after}"),
            8 => format!(
                "x := new(); {} {after}",
                self.waiting(guard, "o.full", "o.slot := x; o.full := true;")
            ),
            9 => {
                let take = self.usually(&["x := o.slot; o.full := false;", "x := o.slot;"]);
                format!("{} {free}", self.waiting(guard, "!o.full", &take))
            }
            10 if guard != "atomic" => {
                let late = self.usually(&["", "top := nil;"]);
                format!(
                    "lock(m); x := top; if x != nil {{ top := x.next; }} lock({guard}); unlock(m); {late} if x != nil {{ x.next := o.items; o.items := x; }} unlock({guard});"
                )
            }
            11 => {
                let inner = self.section("m", "n := n + 1;");
                format!("while * {{ {inner} }}")
            }
            _ => self.section("m", "n := 0; assert n = 0;"),
        }
    }

    fn block(&mut self) -> String {
        (0..self.random.usize(1..3)).map(|_| self.idiom()).join(" ")
    }

    fn release(&mut self) -> String {
        if self.ending != Ending::ByCount {
            return self.usually(&["", "", "dispose(o);"]);
        }
        let step = self.usually(&[
            "o.refs := o.refs - 1; k := o.refs;",
            "k := o.refs - 1;",
            "o.refs := o.refs - 2; k := o.refs;",
        ]);
        let test = self.usually(&["k = 0", "k <= 1", "o.refs = 0"]);
        format!(
            "{} if {test} {{ dispose(o); }} {}",
            self.section(self.guard, &step),
            self.usually(&["", "k := o.size;"])
        )
    }

    fn program(&mut self) -> String {
        let mut text = "resource m(top, n); resource g(); condition c;\nproc enter() { lock(m); }\nproc leave() { unlock(m); }\n".to_owned();
        text += "proc fill(x) { x.val := 1; }\nproc consume(x) { x.val := 1; dispose(x); }\n";
        let (start, workers) = ("top := nil; n := 0;", self.random.usize(1..3));
        for index in 0..workers {
            text += &format!("proc w{index}(o) {{ {} {} }}\n", self.block(), self.release());
        }
        let is_alone = self.random.bool();
        text += &if is_alone {
            format!("thread main {{ {start}\n")
        } else {
            format!("init {{ {start} }}\nthread main {{\n")
        };
        text += &format!(
            "o := new(); o.val := 0; o.size := 1; o.items := nil; o.full := false; o.refs := {};\n",
            self.usually(&["1", "0", "2"])
        );
        let mut handles = Vec::new();
        for index in 0..self.random.usize(1..3) {
            let clone = if self.ending == Ending::ByCount {
                self.usually(&["o.refs := o.refs + 1;", "skip;"])
            } else {
                String::new()
            };
            let clone = if clone.is_empty() { clone } else { self.section(self.guard, &clone) };
            let callee = self.random.usize(..workers);
            text += &match self.random.u8(..3) {
                0 if self.ending != Ending::AfterJoins || self.slips() => {
                    format!("while * {{ {clone} fork w{callee}(o); }}\n")
                }
                _ => {
                    handles.push(format!("t{index}"));
                    format!("{clone} t{index} := fork w{callee}(o);\n")
                }
            };
        }
        text += &self.block();
        for handle in handles {
            text +=
                &self.usually(&[&format!(" join({handle});"), "", &format!(" if * {{ join({handle}); }}")]);
        }
        let end = if self.ending == Ending::AfterJoins {
            "k := o.val; dispose(o);".to_owned()
        } else {
            self.release()
        };
        let tally =
            if is_alone && self.ending == Ending::AfterJoins && self.random.bool() { "k := n;" } else { "" };
        text + &format!(" {end} {tally} }}\n")
    }
}
