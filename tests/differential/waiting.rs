//! Random programs that wait for each other in every way that the language has. Nearly all are safe.

use fastrand::Rng;
use itertools::Itertools;

const PROCEDURES: &str = "
proc P(k) { with s when k > 0 { k := k - 1; } }
proc V(k) { with s { k := k + 1; } }
proc nest(d) { if d > 0 && * { with c { skip; } nest(d - 1); with a { skip; } } }
proc forever() { while true { skip; } }
proc both(u, v) { with u.lock { with v.lock { skip; } } }
";

struct Generator<'r> {
    random: &'r mut Rng,
    /// The kinds of statement that this program has.
    kinds: Vec<u8>,
    /// In a hundred choices, how many ignore the discipline.
    recklessness: u8,
    names: u32,
    helpers: Vec<String>,
}

pub fn program(random: &mut Rng) -> String {
    let kinds = (0..random.usize(1..4)).map(|_| random.u8(..14)).collect();
    let recklessness = [0, 5, 15, 40][random.usize(..4)];
    Generator { random, kinds, recklessness, names: 0, helpers: Vec::new() }.program()
}

impl Generator<'_> {
    fn any<'t>(&mut self, options: &[&'t str]) -> &'t str {
        options[self.random.usize(..options.len())]
    }

    /// The first option, unless it slips.
    fn usually<'t>(&mut self, options: &[&'t str]) -> &'t str {
        if self.random.u8(..100) < self.recklessness { self.any(&options[1..]) } else { options[0] }
    }

    fn name(&mut self, stem: &str) -> String {
        self.names += 1;
        format!("{stem}{}", self.names)
    }

    /// It may take the mutexes from `level` on.
    fn block(&mut self, depth: u8, level: usize) -> String {
        (0..self.random.u8(u8::from(depth == 0)..3 - depth.min(2)))
            .map(|_| self.statement(depth + 1, level))
            .join(" ")
    }

    fn statement(&mut self, depth: u8, level: usize) -> String {
        let (kind, inner) = (self.kinds[self.random.usize(..self.kinds.len())], self.block(depth, level));
        match kind {
            _ if self.random.u8(..8) == 0 => self.control(&inner),
            0..=2 => self.section(depth, level),
            3 => {
                let semaphore = self.any(&["i", "j"]);
                format!("P({semaphore}); {inner} V({});", self.usually(&[semaphore, "i", "j"]))
            }
            4 => self.any(&["V(i); P(i);", "V(j);", "P(i); V(j); P(j); V(i);", "P(j); V(i);"]).to_owned(),
            5 | 6 => self.guarded(&inner),
            7..=9 => self.monitor(&inner),
            10 => self.helper(depth, level),
            11 => match self.random.u8(..3) {
                0 => format!("both({});", self.usually(&["x, y", "y, x", "x, x"])),
                1 => format!(
                    "with x.lock{} {{ x.n := x.n {} 1; {inner} }}",
                    self.usually(&["", " when *"]),
                    self.any(&["+", "-"])
                ),
                _ => format!(
                    "lock(y.lock); while y.n = 0 {{ wait(p, y.lock); }} y.n := 0; unlock(y.lock); {inner} with y.lock {{ y.n := 1; {} }}",
                    self.wake("p")
                ),
            },
            12 => self.walk(),
            _ => match self.random.u8(..4) {
                0 => format!("while !cas(spin, false, true) {{ skip; }} {inner} atomic {{ spin := false; }}"),
                1 => format!(
                    "atomic when !spin {{ spin := true; }} {inner} atomic {{ spin := {}; }}",
                    self.usually(&["false", "true", "*"])
                ),
                2 => format!("if cas(spin, false, true) {{ {inner} cas(spin, true, false); }}"),
                _ => self
                    .usually(&["nest(2);", "atomic { with c { skip; } }", "forever();", "assume *;"])
                    .to_owned(),
            },
        }
    }

    fn control(&mut self, body: &str) -> String {
        let count = self.name("k");
        match self.random.u8(..4) {
            0 => format!("if * {{ {body} }}"),
            1 => format!("while * {{ {body} }}"),
            2 => format!(
                "{count} := 0; while {count} < {} {{ {body} {count} := {count} + 1; }}",
                self.any(&["2", "3", "20"])
            ),
            _ => format!(
                "with s {{ {count} := i; }} if {count} {} 1 {{ {body} }}",
                self.any(&["<", "=", ">="])
            ),
        }
    }

    fn section(&mut self, depth: u8, level: usize) -> String {
        let level = if self.usually(&["", "any"]).is_empty() { level } else { 0 };
        let Some(at) = (level < 3).then(|| self.random.usize(level..3)) else { return String::new() };
        let depth = depth.saturating_sub(self.random.u8(..2)).max(1);
        let (mutex, body) = (["a", "b", "c"][at], self.block(depth, at + 1));
        match self.random.u8(..6) {
            0 => format!("lock({mutex}); {body} {}", self.usually(&[&format!("unlock({mutex});"), ""])),
            1 => {
                let flag = self.name("held");
                format!("{flag} := *; if {flag} {{ lock({mutex}); }} {body} if {flag} {{ unlock({mutex}); }}")
            }
            // Others see `f` set only if this thread never comes back, and then they lock `c` twice.
            2 if self.random.u8(..4) == 0 => {
                let (seen, rest) =
                    (self.name("seen"), self.any(&["while true { skip; }", "forever();", "assume *;"]));
                let leave = self.usually(&["f := false; unlock(g);", "unlock(g);"]);
                format!(
                    "lock(g); {seen} := f; f := true; {body} if * {{ {leave} {rest} lock(g); }} f := false; unlock(g); \
                     if {seen} {{ lock(c); lock(c); }}"
                )
            }
            _ => format!("with {mutex} {{ {body} }}"),
        }
    }

    fn guarded(&mut self, body: &str) -> String {
        let [first, second] = match self.random.u8(..5) {
            0 => [
                "when !f { f := true; }",
                self.usually(&["{ f := false; }", "{ f := !f; }", "when n = 0 { f := false; }"]),
            ],
            1 => ["when !f { n := n + 1; }", self.usually(&["{ n := n - 1; }", "{ n := 0; }", "{ skip; }"])],
            2 => ["when n = 0 && !f { f := true; }", "{ f := false; }"],
            3 => [
                "{ n := n + 1; }",
                self.usually(&[
                    "when n > 0 { n := n - 1; }",
                    "when n = 1 { n := 0; }",
                    "when n >= 2 { skip; }",
                ]),
            ],
            _ => [
                "when n < 2 { n := n + 1; }",
                self.usually(&["{ n := n - 1; }", "when n % 2 = 1 { n := n - 1; }", "{ n := 2 * n; }"]),
            ],
        };
        format!("with g {first} {body} with g {second}")
    }

    fn wake(&mut self, condition: &str) -> String {
        let verb = self.any(&["signal", "broadcast"]);
        self.usually(&[&format!("{verb}({condition});"), "", "signal(q);"]).to_owned()
    }

    fn monitor(&mut self, body: &str) -> String {
        let (keyword, condition) = (self.any(&["while", "while", "if"]), self.any(&["p", "p", "q"]));
        let take = format!("with m {{ {keyword} free <= 0 {{ wait({condition}); }} free := free - 1; }}");
        let wake = self.wake(condition);
        let give = match self.random.u8(..4) {
            0 => format!("with m {{ free := free + 1; }} {wake}"),
            1 => format!("with m {{ free := free + 1; if free = 1 {{ {wake} }} }}"),
            _ => format!("lock(m); free := free + 1; {wake} unlock(m);"),
        };
        match self.usually(&["pair", "take", "give", "bare"]) {
            "pair" if self.random.bool() => format!("{take} {body} {give}"),
            "pair" => format!("{give} {body} {take}"),
            "take" => take,
            "give" => give,
            _ => format!("with m {{ wait({condition}); }}"),
        }
    }

    fn helper(&mut self, depth: u8, level: usize) -> String {
        let (name, handle, body) = (self.name("help"), self.name("t"), self.block(depth, level));
        self.helpers.push(format!("proc {name}() {{ {body} }}\n"));
        let meanwhile = self.block(depth, level);
        match self.random.u8(..4) {
            0 => format!("{name}() || {}();", self.any(&[&name, &name, "forever"])),
            1 => format!("fork {name}(); {meanwhile}"),
            _ => format!("{handle} := fork {name}(); {meanwhile} join({handle});"),
        }
    }

    /// Locks two cells of a list that never changes.
    fn walk(&mut self) -> String {
        let (u, v) = (self.name("u"), self.name("v"));
        let (up, down) = (format!("both({u}, {v});"), format!("both({v}, {u});"));
        let by_key = format!(
            "if {u}.id {} {v}.id {{ {up} }} else if {v}.id < {u}.id {{ {down} }}",
            self.usually(&["<", "<=", ">"])
        );
        let both = if self.random.bool() { &by_key } else { self.usually(&[&up, &down]) };
        let both = both.replace("both", "pair");
        format!(
            "{u} := first; if {u} != nil {{ {v} := {}; if {v} != nil {{ {both} }} }}",
            self.usually(&[&format!("{u}.next"), "first"])
        )
    }

    fn program(&mut self) -> String {
        let count = self.kinds.len().min(2) + usize::from(self.kinds[0] % 2);
        let thread = |index| {
            let (copies, body) = (self.any(&["", "", "[2]", "[3]", "[*]", "[*]"]), self.block(0, 0));
            match self.any(&["", "", "true", "*"]) {
                "" => format!("thread w{index}{copies} {{ {body} }}\n"),
                test => format!("thread w{index}{copies} {{ while {test} {{ {body} }} }}\n"),
            }
        };
        let code = (0..count).map(thread).join("") + &self.helpers.concat();
        let uses = |word: &str| code.contains(word);
        let start = format!(
            "i := {}; j := {}; free := {}; n := 0; f := false; spin := false;",
            self.any(&["1", "2"]),
            self.any(&["1", "2", "3"]),
            self.usually(&["1", "0", "2"])
        );
        let cells = if uses("x.") || uses("both") || uses("y.") {
            "x := new(); x.n := 0; y := new(); y.n := 1;"
        } else {
            ""
        };
        let list = if uses("first") {
            "first := nil; while * { e := new(); e.id := *; e.next := first; first := e; }"
        } else {
            ""
        };
        let pair =
            if uses("pair") { "proc pair(u, v) { with u.lock { with v.lock { skip; } } }\n" } else { "" };
        let procedures = PROCEDURES.lines().filter(|it| {
            it.get(5..).and_then(|it| it.split_once('(')).is_some_and(|it| uses(&format!("{}(", it.0)))
        });
        format!(
            "resource a; resource b; resource c; resource s(i, j); resource g(n, f); resource m(free);\n\
             condition p, q; shared spin, x, y, first;\ninit {{ {start} {cells} {list} }}\n{pair}{}\n{code}",
            procedures.format("\n")
        )
    }
}
