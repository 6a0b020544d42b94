//! Random programs that use the whole language. They lean towards idioms, so that many are safe.

use fastrand::Rng;
use itertools::Itertools;

struct Generator<'r> {
    random: &'r mut Rng,
    /// The resources that are held; `atomic` is the empty name.
    held: Vec<&'static str>,
    in_loop: bool,
    /// The procedures that may be called, and whether each enters a region.
    callable: Vec<(usize, bool)>,
    has_entered: bool,
    /// In a hundred choices, how many ignore the discipline that makes a program safe.
    recklessness: u8,
}

pub fn program(random: &mut Rng) -> String {
    let recklessness = [0, 2, 8, 20][random.usize(..4)];
    let mut generator = Generator {
        random,
        held: Vec::new(),
        in_loop: false,
        callable: Vec::new(),
        has_entered: false,
        recklessness,
    };
    let mut text = "resource r(c, full, n);\nresource s(top);\nshared cell, locked, slot, own;\n".to_owned();
    let full = generator.slips();
    text += &format!(
        "init {{ c := nil; full := {full}; n := 0; top := nil; cell := new(); locked := false; slot := nil; own := nil; }}\n"
    );
    for index in 0..generator.random.usize(..3) {
        generator.has_entered = false;
        text += &format!("proc p{index}(x, i) {{ y := nil; b := false; j := 0; {} }}\n", generator.block(1));
        generator.callable.push((index, generator.has_entered));
    }
    for index in 0..generator.random.usize(1..4) {
        let copies = generator.pick(&["", "", "", "[2]", "[*]"]);
        let start =
            generator.pick(&["x := new(); x.next := nil;", "x := new(); x.next := nil;", "x := nil;"]);
        let other = generator.pick(&["nil", "nil", "x"]);
        text += &format!(
            "thread t{index}{copies} {{ {start} y := {other}; b := false; i := 0; j := 1; {} }}\n",
            generator.block(2)
        );
    }
    text
}

impl Generator<'_> {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.random.usize(..options.len())]
    }

    fn slips(&mut self) -> bool {
        self.random.u8(..100) < self.recklessness
    }

    /// A local, or a global of a resource that is held.
    fn variable(&mut self, locals: &[&'static str], globals: &[(&str, &'static str)]) -> &'static str {
        let slips = self.slips();
        let reachable = globals
            .iter()
            .filter(|(resource, _)| slips || self.held.contains(resource))
            .map(|&(_, name)| name);
        let options = locals.iter().copied().chain(reachable).collect_vec();
        self.pick(&options)
    }

    fn pointer(&mut self) -> &'static str {
        self.variable(&["x", "y"], &[("r", "c"), ("s", "top"), ("", "slot"), ("none", "own")])
    }

    fn number(&mut self) -> &'static str {
        self.variable(&["i", "j"], &[("r", "n")])
    }

    fn flag(&mut self) -> &'static str {
        self.variable(&["b"], &[("r", "full"), ("", "locked")])
    }

    fn condition(&mut self) -> String {
        match self.random.u8(..10) {
            0 => "*".to_owned(),
            1 | 2 => format!("{} {} nil", self.pointer(), self.pick(&["=", "!="])),
            3 => format!("{} {} {}", self.pointer(), self.pick(&["=", "!=", "=", "<"]), self.pointer()),
            4 => format!("{}{}", self.pick(&["", "!"]), self.flag()),
            5 | 6 => format!(
                "{} {} {}",
                self.number(),
                self.pick(&["=", "!=", "<", "<=", ">"]),
                self.pick(&["0", "1", "2", "j"])
            ),
            7 => format!("({} {} {})", self.condition(), self.pick(&["&&", "||"]), self.condition()),
            _ => format!("!({})", self.condition()),
        }
    }

    fn block(&mut self, depth: usize) -> String {
        (0..self.random.usize(1..4) + depth / 2 * 2).map(|_| self.statement(depth)).join(" ")
    }

    fn region(&mut self, depth: usize) -> String {
        let resource = self.pick(&["r", "s", ""]);
        if self.held.contains(&resource) && !resource.is_empty() {
            return self.simple();
        }
        self.held.push(resource);
        self.has_entered = true;
        let guard = if self.random.bool() { format!(" when {}", self.condition()) } else { String::new() };
        let body = self.block(depth - 1);
        self.held.pop();
        if resource.is_empty() {
            format!("atomic{guard} {{ {body} }}")
        } else {
            format!("with {resource}{guard} {{ {body} }}")
        }
    }

    fn call(&mut self) -> Option<String> {
        let options = self
            .callable
            .iter()
            .copied()
            .filter(|&(_, enters)| !enters || self.held.iter().all(|resource| resource.is_empty()))
            .collect_vec();
        let (index, enters) = self.random.choice(options)?;
        self.has_entered |= enters;
        Some(format!(
            "p{index}({}, {})",
            self.pointer(),
            if self.random.bool() { self.number() } else { "1" }
        ))
    }

    fn statement(&mut self, depth: usize) -> String {
        match self.random.u8(..if depth == 0 { 10 } else { 18 }) {
            0..=3 if self.held.iter().all(|resource| resource.is_empty()) => self.idiom(),
            4 => self.call().map_or_else(|| self.simple(), |call| call + ";"),
            5 if self.random.u8(..3) == 0 => {
                self.call().zip(self.call()).map_or_else(|| self.simple(), |(a, b)| format!("{a} || {b};"))
            }
            0..=9 => self.simple(),
            10..=12 => format!(
                "if {} {{ {} }} else {{ {} }}",
                self.condition(),
                self.block(depth - 1),
                if self.random.bool() { self.block(0) } else { String::new() }
            ),
            13 | 14 => {
                let outer = std::mem::replace(&mut self.in_loop, true);
                let text = format!(
                    "while {} {{ {} }}",
                    if self.random.bool() { "*".to_owned() } else { self.condition() },
                    self.block(depth - 1)
                );
                self.in_loop = outer;
                text
            }
            _ => self.region(depth),
        }
    }

    fn simple(&mut self) -> String {
        let (p, q) = (self.pointer(), self.pointer());
        let access = match self.random.u8(..22) {
            0 | 1 => {
                return format!(
                    "{p} := new();{}",
                    if self.slips() { String::new() } else { format!(" {p}.next := nil;") }
                );
            }
            2 => return format!("{p} := {};", if self.slips() { "*" } else { "nil" }),
            3 => return format!("{p} := {q};"),
            4 => return format!("{p}, {q} := {q}, {p};"),
            5 => return format!("{} := {};", self.flag(), self.condition()),
            6 | 7 => {
                return format!(
                    "{} := {} {} {};",
                    self.number(),
                    self.number(),
                    self.pick(&["+", "-", "+", "-", "+", "*", "/", "%"]),
                    self.pick(&["1", "2", "j"])
                );
            }
            8 => return format!("{} := {};", self.number(), self.pick(&["0", "1", "2", "*"])),
            9 => return format!("{} {};", self.pick(&["assume", "assume", "assert"]), self.condition()),
            10 => {
                let test = self.condition();
                return format!("if {test} {{ {} assert {test}; }}", self.simple());
            }
            11 if self.in_loop => {
                return format!("if {} {{ {}; }}", self.condition(), self.pick(&["break", "continue"]));
            }
            11 => return format!("if {} {{ return; }}", self.condition()),
            12 => return format!("b := cas({p}, {q}, {});", self.pointer()),
            13..=15 => {
                format!("dispose({p});{}", if self.slips() { String::new() } else { format!(" {p} := nil;") })
            }
            16 | 17 => format!("{q} := {p}.next;"),
            18 => format!("{p}.next := {q};"),
            19 => format!("{p}.val := {};", self.number()),
            20 => format!("{} := {p}.val;", self.number()),
            _ => format!("b := cas({p}.next, nil, {q});"),
        };
        if self.slips() { access } else { format!("if {p} != nil {{ {access} }}") }
    }

    fn idiom(&mut self) -> String {
        let p = self.pick(&["x", "y"]);
        let forget = if self.slips() { String::new() } else { format!("{p} := nil;") };
        self.has_entered = true;
        match self.random.u8(..11) {
            0 => format!(
                "{p} := new(); {p}.next := nil; with r when !full {{ c := {p}; full := true; }} {forget}"
            ),
            1 => format!("with r when full {{ {p} := c; full := false; }}"),
            2 => format!("if {p} != nil {{ with s {{ {p}.next := top; top := {p}; }} {forget} }}"),
            3 => format!("with s {{ {p} := top; if {p} != nil {{ top := {p}.next; {p}.next := nil; }} }}"),
            4 => format!("with s {{ {p} := top; top := nil; }}"),
            5 => format!("while {p} != nil {{ z := {p}; {p} := z.next; dispose(z); }}"),
            6 => format!(
                "while !cas(locked, false, true) {{ skip; }} cell.val := i; {} atomic {{ locked := false; }}",
                self.simple()
            ),
            7 => format!("{p} := new(); {p}.next := nil; if cas(slot, nil, {p}) {{ {forget} }}"),
            8 => format!("atomic {{ {p} := slot; slot := nil; }}"),
            9 => format!("with s {{ z := top; while z != nil {{ z.val := 1; z := z.next; }} }} {forget}"),
            _ => format!("{p} := new(); {p}.next := nil;"),
        }
    }
}
