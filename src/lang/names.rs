//! What printed formulas call variables and fields, so that they read back as the same.

use biabduce_prover::{Field, Formula, Lender, Names, Notation, Printer, Var};

use super::{Case, FieldId, Id, ProcId, Program, TokenId, Unit, formal_of_old, ghost_number};

/// In `ensures`, `result` is the returned value. This is what a variable of that name is called there.
pub fn hidden_result(is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = "result_".to_owned();
    while is_taken(&name) {
        name.push('_');
    }
    name
}

impl Names for Program {
    fn var(&self, var: Var) -> String {
        if let Some(formal) = formal_of_old(var).filter(|formal| formal.index() < self.variables.len()) {
            return format!("old({})", self.variables[formal].name);
        }
        match (self.variable_of(var), ghost_number(var)) {
            (Some(variable), _) => self.variables[variable].name.clone(),
            (_, Some(number @ 0..4)) => format!("{}'", ["u", "v", "w", "z"][number as usize]),
            (_, Some(number)) => format!("u{number}'"),
            (None, None) => format!("t{}'", var.index() as usize - self.variables.len()),
        }
    }

    fn field(&self, field: Field) -> String {
        self.fields[FieldId::new(field.index() as usize)].name.clone()
    }

    fn lender(&self, lender: Lender) -> String {
        TokenId::of(lender).map_or("caller", |token| &self.tokens[token].name).to_owned()
    }

    fn is_content(&self, field: Field) -> bool {
        self.storage.values().any(|storage| self.field(storage.content) == field)
    }

    fn record(&self, field: Field) -> Option<(String, Vec<Field>)> {
        let (proc, handle) = self.handles().find(|it| self.field(it.1.flag) == field)?;
        Some((self.procs[proc].name.clone(), handle.arguments.iter().map(|&it| self.field(it)).collect()))
    }
}

/// The names in a postcondition.
struct Ensures<'a> {
    program: &'a Program,
    proc: Option<ProcId>,
    /// The precondition. A primed name that stood in both would be read back as one value.
    pre: String,
}

impl Names for Ensures<'_> {
    fn var(&self, var: Var) -> String {
        let (program, name) = (self.program, Names::var(self.program, var));
        let body = self.proc.map(|proc| &program.procs[proc].body);
        match body
            .filter(|body| name == "result" && body.result.is_some_and(|result| program.var(result) != var))
        {
            Some(body) => hidden_result(|name| {
                let mut namesakes = program.variables.iter().filter(|(_, other)| other.name == name);
                namesakes.any(|(id, _)| program.is_global(id) || body.parameters.contains(&id))
            }),
            None => name,
        }
    }

    fn field(&self, field: Field) -> String {
        Names::field(self.program, field)
    }

    fn lender(&self, lender: Lender) -> String {
        self.program.lender(lender)
    }

    fn is_content(&self, field: Field) -> bool {
        self.program.is_content(field)
    }

    fn record(&self, field: Field) -> Option<(String, Vec<Field>)> {
        self.program.record(field)
    }

    fn is_taken(&self, name: &str) -> bool {
        self.pre.contains(name)
    }
}

/// The names inside one unit, with the ghosts of a written contract as that spells them.
pub struct AsWritten<'a> {
    program: &'a Program,
    written: &'a [String],
    /// In a loop invariant, such a ghost is `old(n')`.
    is_in_loop: bool,
}

impl<'a> AsWritten<'a> {
    pub fn new(program: &'a Program, unit: Unit) -> Self {
        let written = match unit {
            Unit::Proc(proc) if program.annotations.contracts.contains_key(&proc) => {
                &program.procs[proc].ghosts[..]
            }
            _ => &[],
        };
        AsWritten { program, written, is_in_loop: false }
    }

    pub fn in_loop(self) -> Self {
        AsWritten { is_in_loop: true, ..self }
    }
}

impl Names for AsWritten<'_> {
    fn var(&self, var: Var) -> String {
        let name = Names::var(self.program, var);
        let Some(number) = ghost_number(var).filter(|_| formal_of_old(var).is_none()) else { return name };
        let name = self.written.get(number as usize).unwrap_or(&name);
        if self.is_in_loop { format!("old({name})") } else { name.clone() }
    }

    fn is_taken(&self, name: &str) -> bool {
        !self.is_in_loop && self.written.iter().any(|it| it == name)
    }

    fn field(&self, field: Field) -> String {
        Names::field(self.program, field)
    }

    fn lender(&self, lender: Lender) -> String {
        self.program.lender(lender)
    }

    fn is_content(&self, field: Field) -> bool {
        self.program.is_content(field)
    }

    fn record(&self, field: Field) -> Option<(String, Vec<Field>)> {
        self.program.record(field)
    }
}

impl Program {
    /// Both conditions of a case of `proc`, or of a region, each as `print` gives it.
    pub fn printed<T>(
        &self,
        proc: Option<ProcId>,
        case: &Case,
        mut print: impl FnMut(&dyn Names, &Formula) -> T,
    ) -> [T; 2] {
        let pre = Printer { names: self, notation: Notation::Ascii }.line(&case.pre);
        [print(self, &case.pre), print(&Ensures { program: self, proc, pre }, &case.post)]
    }
}
