//! Carries formulas from one reading of a program to another, which has other ghosts.

use std::sync::Arc;

use biabduce_prover::{Access, Formula, Var};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::lang::{Annotations, Case, Contract, Id, Program, Role, TokenId, VarId, formal_of_old, old};

pub struct Translation<'p> {
    programs: [&'p Program; 2],
    variables: FxHashMap<VarId, VarId>,
    tokens: FxHashMap<TokenId, TokenId>,
}

impl<'p> Translation<'p> {
    /// `renamed` gives the new name of each ghost that stays.
    pub fn new(from: &'p Program, to: &'p Program, renamed: &[[&str; 2]]) -> Self {
        let new_name = |name: &str| renamed.iter().find(|it| it[0] == name).map(|it| it[1]);
        let by_name = |program: &'p Program| {
            let real = program.variables.iter().filter(|it| {
                matches!(
                    it.1.role,
                    Role::Real | Role::Address(_) | Role::Locked(_) | Role::Parameter | Role::Unjoined
                )
            });
            real.map(|(id, it)| ((it.unit, &it.name), id)).into_group_map()
        };
        let (mut variables, mut tokens, known) = (FxHashMap::default(), FxHashMap::default(), by_name(to));
        for (key, ids) in by_name(from) {
            variables.extend(ids.into_iter().zip(known.get(&key).into_iter().flatten().copied()));
        }
        for (id, variable) in from.variables.iter().filter(|it| it.1.role == Role::Auxiliary) {
            let is_same = |it: &(VarId, &crate::lang::Variable)| {
                it.1.role == Role::Auxiliary && Some(&*it.1.name) == new_name(&variable.name)
            };
            variables.extend(to.variables.iter().find(is_same).map(|it| (id, it.0)));
        }
        for (id, token) in from.tokens.iter() {
            let Some((new, other)) = to.tokens.iter().find(|it| Some(&*it.1.name) == new_name(&token.name))
            else {
                continue;
            };
            let all = |it: &'p crate::lang::Token| {
                [it.own]
                    .into_iter()
                    .chain(it.total())
                    .chain(it.purses.values().chain(it.values.as_flattened()).copied())
            };
            tokens.insert(id, new);
            variables.extend(all(token).zip(all(other)));
        }
        Translation { programs: [from, to], variables, tokens }
    }

    /// `None` for a ghost that is gone.
    pub fn var(&self, var: Var) -> Option<Var> {
        let [from, to] = self.programs;
        match (from.variable_of(var), formal_of_old(var).filter(|it| it.index() < from.variables.len())) {
            (Some(variable), _) => self.variables.get(&variable).map(|&it| to.var(it)),
            (_, Some(formal)) => self.variables.get(&formal).map(|&it| old(to.var(it))),
            _ if var.is_existential() || crate::lang::ghost_number(var).is_some() => Some(var),
            _ => None,
        }
    }

    fn formula(&self, formula: &Formula) -> Formula {
        formula.revise(|parts| {
            parts.hide(|var| self.var(var).is_none());
            parts.substitute(|var| self.var(var).unwrap_or(var).into());
            parts.reassign(|access| match access {
                Access::Read(lender) => TokenId::of(lender)
                    .and_then(|it| self.tokens.get(&it))
                    .map_or(access, |it| Access::Read(it.lender())),
                _ => access,
            });
        })
    }

    pub fn contract(&self, cases: &Contract) -> Arc<Contract> {
        Arc::new(
            cases
                .iter()
                .map(|case| Case { pre: self.formula(&case.pre), post: self.formula(&case.post) })
                .collect(),
        )
    }

    pub fn annotations(&self, all: &Annotations) -> Annotations {
        fn each<K: Ord + Copy>(
            own: &Translation,
            old: &im::OrdMap<K, Arc<Formula>>,
            key: impl Fn(K) -> Option<K>,
        ) -> im::OrdMap<K, Arc<Formula>> {
            old.iter().filter_map(|(&id, formula)| Some((key(id)?, Arc::new(own.formula(formula))))).collect()
        }
        Annotations {
            invariants: each(self, &all.invariants, Some),
            preconditions: each(self, &all.preconditions, Some),
            contracts: all.contracts.iter().map(|(&id, cases)| (id, self.contract(cases))).collect(),
            loops: each(self, &all.loops, Some),
            objects: each(self, &all.objects, Some),
            loans: each(self, &all.loans, |id| self.tokens.get(&id).copied()),
            promises: each(self, &all.promises, |id| self.tokens.get(&id).copied()),
        }
    }
}
