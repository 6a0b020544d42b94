//! Tokens for the values that threads carry from one region to a later one, such as a ticket.

use std::collections::BTreeMap;

use biabduce_prover::{Atom, Conjuncts, Constraint, Formula, Names, Sort, Sum, Term, Var};
use itertools::Itertools;

use super::plan::{Amount, Keeper, Kind, Note, Occasion, Plan, Seed, Token};
use super::skeleton::{Change, NodeId, Passage, Skeleton, Update};
use super::stages::Stages;
use crate::csl::World;
use crate::lang::{RegionId, Relation, ResourceId, Role, TokenId, VarId};
use crate::synth::{Hop, Setting};

/// With `admitting`, only tickets are added, and a thread hands its own in when it gets to one of those stages.
pub fn add_values(skeleton: &Skeleton, resource: ResourceId, admitting: Option<&Stages>, plan: &mut Plan) {
    let passages = skeleton.passages(resource);
    let sources = passages
        .clone()
        .flat_map(|it| &it.1.copies)
        .map(|it| it[1])
        .filter(|&it| it.sort() != Sort::Bool && skeleton.counter(it).is_none());
    for source in sources.unique() {
        let carries = |node: NodeId| {
            let is_renewed = |entry| {
                let mut ways = passages.clone().filter(|it| it.1.entry == entry);
                source.sort() == Sort::Word && ways.all(|it| it.1.copies.iter().any(|it| it[1] == source))
            };
            let is_needed =
                |&entry: &NodeId| skeleton.nodes[entry].remembered.contains(&source) && !is_renewed(entry);
            !skeleton.nodes[node].is_forked
                && admitting.is_none_or(|it| !it.contains_key(&node))
                && (skeleton.ahead(node, resource).entries.iter().any(is_needed)
                    || returns(skeleton, node, resource, source).next().is_some())
        };
        let copy = |node: NodeId| {
            skeleton.nodes[node].passage()?.copies.iter().find(|it| it[1] == source).map(|it| it[0])
        };
        // A new copy is another label, so that it has code even where the thread had one before.
        let label = |node| carries(node).then(|| copy(node).map(|local| (local, node)));
        let labels: BTreeMap<_, _> =
            skeleton.resting(resource).map(|node| (node, label(node).is_some())).collect();
        let Some(transitions) =
            skeleton.transitions(resource, &labels).filter(|all| all.iter().all(|it| !it.depends))
        else {
            continue;
        };
        let mut code = transitions
            .into_iter()
            .filter(|it| !it.to)
            .map(|it| (it.occasion, Amount::Exactly(0)))
            .collect_vec();
        let taking =
            passages.clone().filter_map(|(node, passage)| Some((passage, label(node)??.0))).collect_vec();
        let at_end = |&(passage, local): &(_, Var)| {
            Some((Occasion::at(skeleton.last_site(passage)?), Amount::Carrying(local)))
        };
        // A later line may give it back at once, on a path that does not need it.
        code.splice(0..0, taking.iter().filter_map(at_end).unique_by(|it| it.0.clone()));
        let Some(&(_, local)) = taking.first() else { continue };
        let advances = |it: &(&Passage, Var)| {
            it.0.updates
                .iter()
                .any(|update| update.variable == source && matches!(update.change, Change::Add(n) if n != 0))
        };
        let (is_unique, local) = (taking.iter().all(advances), Names::var(skeleton.program, local));
        if admitting.is_some() && !is_unique {
            continue;
        }
        let name = if is_unique {
            "ticket".to_owned()
        } else {
            format!("saw_{}", Names::var(skeleton.program, source))
        };
        let value = Some(format!("own_{local}"));
        let borrowing = skeleton.resting(resource).filter(|&node| {
            skeleton.nodes[node].passage().is_some_and(|it| it.copies.iter().any(|it| it[1] == source))
        });
        for region in borrowing.flat_map(|node| returns(skeleton, node, resource, source)).unique() {
            let seed = Seed::always(Keeper::Resource(resource), source, vec![Hop::Anywhere]);
            plan.seeds.push(Seed { moment: Some(Setting::Leaving(region)), ..seed });
        }
        plan.add(
            name,
            Kind::Token(Token { home: Some(resource), value, is_unique, ..Token::default() }),
            code,
        );
    }
}

/// The regions in which a thread at `node`, having used the cell at `source`, leaves it there without saying so.
fn returns<'s>(
    skeleton: &'s Skeleton,
    node: NodeId,
    resource: ResourceId,
    source: Var,
) -> impl Iterator<Item = RegionId> + 's {
    let (ahead, is_alone) = (skeleton.ahead(node, resource), skeleton.is_alone(&skeleton.nodes[node]));
    // Several readers need a loan instead.
    let uses =
        ahead.accesses.iter().any(|it| it.root == source && !it.is_fixed && (is_alone || !it.is_read()));
    ahead.entries.into_iter().filter(move |_| uses).filter_map(move |entry| {
        let mut ways = skeleton.passages(resource).map(|it| it.1).filter(|it| it.entry == entry);
        let is_kept = ways.clone().flat_map(|it| &it.updates).all(|it| it.variable != source);
        ways.next().filter(|_| is_kept).map(|it| it.region)
    })
}

/// Has the `stages` of `resource` carry what must not change while a thread is in them: the totals of the
/// credits and loans that it issues, and the counters that a thread sets from what it remembers. Says whether there are any.
pub fn add_notes(skeleton: &Skeleton, resource: ResourceId, stages: &Stages, plan: &mut Plan) -> bool {
    let is_issued = |it: &Token| it.home == Some(resource) && (it.stock.is_some() || !it.roots.is_empty());
    let totals = plan.kept().filter(|it| it.1.token().is_some_and(is_issued)).map(|it| Note::Total(it.0));
    let is_recalled = |it: &&Update| {
        it.change == Change::Other
            && it.variable.sort() == Sort::Int
            && skeleton.counter(it.variable).is_none()
    };
    let recalled =
        skeleton.updates(resource).map(|it| it.1).filter(is_recalled).map(|it| it.variable).unique();
    let (notes, mut is_any) = (totals.chain(recalled.map(Note::Variable)).collect_vec(), false);
    for &stage in stages.values() {
        match &mut plan.ghosts[stage].kind {
            Kind::Token(token) if token.holders.is_empty() && token.roots.is_empty() => {
                token.notes = notes.clone()
            }
            _ => continue,
        }
        is_any |= !notes.is_empty();
    }
    is_any
}

/// What `id` may promise: how each value compares with the variables of its kind, perhaps moved by the number
/// of another token, or only while one of those is out.
pub fn guesses(world: &World, id: TokenId) -> Vec<Formula> {
    let (program, token) = (world.program, &world.program.tokens[id]);
    let Some((home, total)) = token.home else { return Vec::new() };
    let class = |variable| program.sorts.class(program.variables[variable].slot);
    let is_lasting = |&it: &VarId| {
        it != total && (program.variables[it].role == Role::Real || program.counts_tokens(program.var(it)))
    };
    let lasting = world.protection.protected_by(home).iter().copied().filter(is_lasting);
    let others = program
        .tokens
        .values()
        .filter_map(|it| it.total().filter(|&other| it.is_issued_by(home) && other != total));
    let pairs =
        token.values.iter().map(|it| it[0]).cartesian_product(lasting).filter(|&(a, b)| class(a) == class(b));
    let (mut found, mut choices) = (Vec::<Conjuncts>::new(), Vec::new());
    for [value, variable] in pairs.map(|(a, b)| [a, b].map(|it| program.var(it))) {
        if value.sort() != Sort::Int || program.counts_tokens(variable) {
            found.push(vec![Atom::Eq(value.into(), variable.into())].into());
            continue;
        }
        for relation in [Relation::LessEqual, Relation::Less, Relation::GreaterEqual, Relation::Greater] {
            found.push(vec![relation.atom(value.into(), variable.into())].into());
        }
        for other in others.clone().filter(|_| token.is_unique).map(|it| program.var(it)) {
            let mut fact = Conjuncts::default();
            fact.linear.push(Constraint::new(
                value,
                Relation::GreaterEqual,
                Sum::from(variable).plus(1, other),
            ));
            found.push(fact);
            choices.push([Atom::Le(other.into(), Term::Int(0), 0), Atom::Ne(value.into(), variable.into())]);
        }
    }
    let either =
        |atoms: [Atom; 2]| atoms.into_iter().filter_map(|it| Conjuncts::from(vec![it]).close()).collect();
    let facts = found.into_iter().filter_map(Conjuncts::close).map(|it| Formula::from_iter([it]));
    facts.chain(choices.into_iter().map(either)).collect()
}
