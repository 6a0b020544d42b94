//! Random programs whose guards and assertions look at counters, beside two lists that they may count.

use fastrand::Rng;
use itertools::Itertools;

pub fn program(random: &mut Rng) -> String {
    let mut generator = Generator { slips: [5, 15, 30][random.usize(..3)], limit: random.u8(1..5), random };
    let threads = (0..generator.random.usize(2..5)).map(|index| {
        let body = if index == 0 { generator.push() } else { generator.region() };
        format!("thread t{index} {{ while * {{ {body} }} }}\n")
    });
    let threads = threads.collect_vec().concat();
    format!(
        "resource r(a, b, n, m, total);\ninit {{ a := nil; b := nil; n := 0; m := 0; total := {}; }}
proc length(l) {{ k := 0; c := l; while c != nil {{ c := c.next; k := k + 1; }} return k; }}\n{threads}",
        generator.near(0)
    )
}

struct Generator<'r> {
    random: &'r mut Rng,
    /// In a hundred numbers, how many are off by one.
    slips: u8,
    limit: u8,
}

impl Generator<'_> {
    fn near(&mut self, right: i32) -> i32 {
        if self.random.u8(..100) < self.slips { right + [-1, 1][self.random.usize(..2)] } else { right }
    }

    /// A list and its counter.
    fn list(&mut self) -> [&'static str; 2] {
        [["a", "n"], ["a", "n"], ["b", "m"]][self.random.usize(..3)]
    }

    fn count(&mut self, counter: &str, by: i32) -> String {
        format!("{counter} := {counter} + {}; total := total + {};", self.near(by), self.near(by))
    }

    fn push(&mut self) -> String {
        let ([list, counter], limit) = (self.list(), self.limit);
        format!(
            "c := new(); with r when total < {limit} {{ c.next := {list}; {list} := c; {} }}",
            self.count(counter, 1)
        )
    }

    fn region(&mut self) -> String {
        let ([list, counter], limit) = (self.list(), i32::from(self.limit));
        let pop = format!("c := {list}; {list} := c.next; dispose(c);");
        let (zero, one) = (self.near(0), self.near(1));
        let (guard, body) = match self.random.u8(..11) {
            0 => return self.push(),
            1 => (format!("{counter} > {zero}"), format!("{pop} {}", self.count(counter, -1))),
            2 => (format!("{counter} > {one}"), format!("{pop} {pop} {}", self.count(counter, -2))),
            3 => (
                format!("total - m > {zero}"),
                format!("c := a; a := c.next; c.next := b; b := c; n := n - 1; m := m + {one};"),
            ),
            4 => (
                "true".into(),
                format!(
                    "k := {counter} / 2; while k >= {one} {{ {pop} k := k - 1; {} }}",
                    self.count(counter, -1)
                ),
            ),
            5 => (format!("{counter} % 2 = {one}"), format!("{pop} {}", self.count(counter, -1))),
            6 => ("true".into(), format!("k := length({list}); assert k = {counter} + {zero};")),
            7 => (
                "true".into(),
                format!("assert n + m = total + {zero} && {counter} <= {};", self.near(limit)),
            ),
            8 => (format!("{list} != nil"), format!("k := 12 / ({counter} - {zero});")),
            9 => ("true".into(), format!("a, b := b, a; n, m := m + {zero}, n;")),
            _ => (
                format!("{counter} >= {}", self.near(limit)),
                format!(
                    "k := 0; while k < {limit} {{ {pop} k := k + {one}; }} total := total - {counter}; {counter} := 0;"
                ),
            ),
        };
        format!("with r when {guard} {{ {body} }}")
    }
}
