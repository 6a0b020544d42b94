//! Random programs without a heap, that race on a few small variables.

use fastrand::Rng;
use itertools::Itertools;

pub struct Generator<'r> {
    pub random: &'r mut Rng,
    pub asserts: bool,
}

impl Generator<'_> {
    pub fn program(&mut self) -> String {
        let start = self.pick(&[
            "x, y, z := 0, 0, 0;",
            "x, y, z := 0, 1, 0;",
            "x, y := 0, 0; assume z = 0 || z = 2;",
        ]);
        let mut text = format!("shared x, y, z, f;\nresource r;\ninit {{ {start} f := false; }}\n");
        text += &format!("proc p(a, b) {{ c := false; {} return b; }}\n", self.statement(0, true));
        for index in 0..self.random.usize(1..4) {
            let copies = if self.asserts { self.pick(&["", "", "", "[2]", "[*]"]) } else { "" };
            text +=
                &format!("thread t{index}{copies} {{ a, b, c := 0, 1, false; {} }}\n", self.block(2, false));
        }
        text
    }

    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.random.usize(..options.len())]
    }

    fn variable(&mut self) -> &'static str {
        self.pick(&["x", "x", "y", "y", "z", "a", "b"])
    }

    fn number(&mut self) -> String {
        match self.random.u8(..13) {
            0..5 => self.random.i8(0..3).to_string(),
            5..8 => self.variable().to_owned(),
            8..10 => format!("{} {} 1", self.variable(), self.pick(&["+", "-"])),
            10 => format!("{} {} {}", self.variable(), self.pick(&["+", "-", "*"]), self.variable()),
            11 => format!(
                "{} {} {}",
                self.variable(),
                self.pick(&["/", "%"]),
                self.pick(&["2", "2", "3", "-2", "b"])
            ),
            _ => format!("{} * {}", self.random.i8(-2..3), self.variable()),
        }
    }

    fn test(&mut self, depth: u8) -> String {
        match self.random.u8(..if depth == 0 { 8 } else { 11 }) {
            0 => self.pick(&["f", "!f", "c", "!c"]).to_owned(),
            1..8 => format!(
                "{} {} {}",
                self.variable(),
                self.pick(&["=", "=", "!=", "<", "<=", ">", ">="]),
                self.number()
            ),
            8 => format!("!({})", self.test(depth - 1)),
            _ => format!("({} {} {})", self.test(depth - 1), self.pick(&["&&", "||"]), self.test(depth - 1)),
        }
    }

    fn block(&mut self, depth: u8, is_held: bool) -> String {
        (0..self.random.usize(1..3 + usize::from(depth))).map(|_| self.statement(depth, is_held)).join(" ")
    }

    fn statement(&mut self, depth: u8, is_held: bool) -> String {
        match self.random.u8(..if depth == 0 { 11 } else { 20 }) {
            5 => format!("{} := {};", self.pick(&["f", "c"]), self.test(1)),
            6 => format!("{} := {}, {};", self.pick(&["x, y", "a, z", "y, b"]), self.number(), self.number()),
            7 => format!("c := cas({}, {}, {});", self.pick(&["x", "y"]), self.number(), self.number()),
            // A weak assertion holds often, and yet rules out a state.
            8..11 if self.asserts => {
                format!("assert {} != {} || {};", self.variable(), self.random.i8(0..3), self.test(1))
            }
            11 | 12 => format!("if {} {{ {} }}", self.test(1), self.block(depth - 1, is_held)),
            13 => format!(
                "if {} {{ {} }} else {{ {} }}",
                self.test(0),
                self.block(depth - 1, is_held),
                self.block(0, is_held)
            ),
            14 => format!("while {} {{ {} }}", self.test(0), self.block(depth - 1, is_held)),
            15 => format!("atomic when {} {{ {} }}", self.test(1), self.block(depth - 1, is_held)),
            16 => format!("atomic {{ {} }}", self.block(depth - 1, is_held)),
            17 if !is_held => format!("with r {{ {} }}", self.block(depth - 1, true)),
            18 => self.pick(&["a := p(x, 1);", "p(a, y);", "p(x, 0) || p(y, 2);"]).to_owned(),
            19 => format!("while !cas(z, 0, 1) {{ }} {} z := 0;", self.block(depth - 1, is_held)),
            _ => format!("{} := {};", self.variable(), self.number()),
        }
    }
}
