//! The forward search with predicates, in ever finer styles. How one fails suggests the next.

use std::collections::VecDeque;
use std::sync::Arc;

use biabduce_prover::{Field, GaveUp, Term};
use itertools::Itertools;

use super::complete::Proof;
use super::precision::Level;
use super::reachability::{self, FirstClaims, MOST_BACKTRACKS};
use super::structures::{Kinds, Measure, Structures, Style};
use super::{Glance, Search, Sharing};
use crate::csl::{Halt, Obligation, Outcome};

/// Each style first gets a brief try: this share of steps, and the likeliest claims.
const BRIEF: (u64, usize) = (3_000, 1);
/// Without its counters a program that has some is often a tangle of impossible states.
const BEFORE_COUNTING: (u64, usize) = (500, 1);
const BEFORE_GHOSTS: u64 = 500;
const MOST_STYLES: usize = 14;

/// Past this share of steps, no further style is begun.
const ALL_BRIEF: u64 = 9_000;

/// If none gives a proof, the first few get a longer one.
const THOROUGH: (u64, usize) = (8_000, MOST_BACKTRACKS);
const MOST_RETRIES: usize = 3;
const MOST_TOTALS: usize = 2;

/// After this many tries, it pays to ask whether the program is at fault.
const TRIES_BEFORE_A_GLANCE: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Refinement {
    Facts,
    NilLinks,
    Cursors,
    Apart,
    Named,
    Unread,
    Flipped,
    Counters,
    Cases,
    Totals,
}

type Choice = (Style, Level);

/// The refinements that may mend `outcome`, likeliest first.
fn remedies(outcome: &Outcome<Proof>) -> &'static [Refinement] {
    use Refinement::*;
    let Err(Halt::Failed(failure)) = outcome else {
        return if outcome.is_ok() {
            &[Cursors, Unread, Facts, NilLinks, Apart, Named]
        } else {
            &[Cursors, Named, Flipped, Apart]
        };
    };
    let mut needed = failure.needed.iter().flat_map(|formula| formula.iter()).flat_map(|heap| &heap.cells);
    let is_nil =
        needed.any(|cell| failure.held.as_ref().is_some_and(|held| held.resolve(cell.address) == Term::NIL));
    match failure.obligation {
        Obligation::Assertion => &[Facts, Apart, NilLinks, Cursors],
        _ if is_nil => &[NilLinks, Cursors, Facts, Apart],
        _ => &[Facts, Apart, Named, Cursors, NilLinks, Flipped],
    }
}

struct Ladder<'a> {
    search: Search<'a>,
    kinds: &'a Arc<Kinds>,
    has_back_pointers: bool,
    best: Outcome<(Proof, Structures<'a>)>,
}

pub(super) fn by_predicates<'a>(
    search: Search<'a>,
    kinds: &'a Arc<Kinds>,
    glance: &Glance,
    is_coarse_vain: bool,
) -> Outcome<(Proof, Structures<'a>)> {
    let mut ladder = Ladder::new(search, kinds);
    // The search with lists has been made, so it takes something else to do better.
    let first = if is_coarse_vain { Level::Linear } else { Level::Coarse };
    let tried = ladder.climb((Style::default(), first), glance);
    // A recursion that loses some of its cells leaves no structure behind.
    let mut procs = search.component.obligations.procs.iter().map(|&it| &search.world.program.procs[it]);
    if matches!(ladder.best, Err(Halt::GaveUp(_)))
        && procs.any(|it| it.is_recursive)
        && !ladder.is_settled(glance, TRIES_BEFORE_A_GLANCE)
    {
        ladder.climb((Style { drops_spent: true, ..Style::default() }, first), glance);
    }
    // Without a counter, lengths seldom matter.
    let lengths = (Style::default(), Level::Linear);
    if search.precision.links_cells
        && ladder.best.is_err()
        && !tried.contains(&lengths)
        && !ladder.is_settled(glance, TRIES_BEFORE_A_GLANCE)
    {
        _ = ladder.attempt(lengths, BRIEF);
    }
    let end = search.prover.spent() + search.share(THOROUGH.0 / 2);
    for &choice in tried.iter().take(MOST_RETRIES) {
        if ladder.best.is_err()
            && search.prover.spent() < end
            && !ladder.is_settled(glance, TRIES_BEFORE_A_GLANCE)
        {
            _ = ladder.attempt(choice, THOROUGH);
        }
    }
    ladder.best
}

/// Just the coarsest style that has lengths.
pub(super) fn by_lengths<'a>(search: Search<'a>, kinds: &'a Arc<Kinds>) -> Outcome<(Proof, Structures<'a>)> {
    let mut ladder = Ladder::new(search, kinds);
    _ = ladder.attempt((Style::default(), Level::Linear), BRIEF);
    ladder.best
}

/// Just the coarsest style, at each level.
pub(super) fn by_likeliest<'a>(
    search: Search<'a>,
    kinds: &'a Arc<Kinds>,
    is_coarse_vain: bool,
) -> Outcome<(Proof, Structures<'a>)> {
    let (mut ladder, counts) = (Ladder::new(search, kinds), search.precision.has_counters);
    for (level, is_of_use) in [
        (Level::Coarse, !is_coarse_vain),
        (Level::Linear, counts || is_coarse_vain || search.objects.has_owners),
        (Level::Cases, counts),
    ] {
        if is_of_use && ladder.best.is_err() {
            _ = ladder.attempt((Style::default(), level), BRIEF);
        }
    }
    ladder.best
}

impl<'a> Ladder<'a> {
    fn new(search: Search<'a>, kinds: &'a Arc<Kinds>) -> Self {
        Ladder { search, kinds, has_back_pointers: false, best: Err(GaveUp::OutOfSteps.into()) }
    }

    /// Whether no further style is worth a try, after so many.
    fn is_settled(&self, glance: &Glance, tries: usize) -> bool {
        match &self.best {
            Ok((proof, _)) => proof.leaks == 0 || tries >= TRIES_BEFORE_A_GLANCE && glance.shows_leak(),
            Err(halt) => {
                matches!(halt, Halt::GaveUp(GaveUp::Timeout))
                    || self.search.yields_at(if tries >= TRIES_BEFORE_A_GLANCE {
                        Sharing::Likely
                    } else {
                        Sharing::Evident
                    })
                    || tries >= TRIES_BEFORE_A_GLANCE && glance.shows_fault()
            }
        }
    }

    /// Tries `first` and the refinements that its failures suggest, and gives all that were tried.
    fn climb(&mut self, first: Choice, glance: &Glance) -> Vec<Choice> {
        let (search, counts) = (self.search, self.search.precision.has_counters);
        let mut open = VecDeque::from([(first, None)]);
        let (mut tried, end): (Vec<Choice>, _) =
            (Vec::new(), search.prover.spent() + search.share(ALL_BRIEF));
        while let Some((choice, before)) =
            open.pop_front().filter(|_| tried.len() < MOST_STYLES && search.prover.spent() < end)
        {
            if tried.contains(&choice) {
                continue;
            }
            tried.push(choice);
            let outcome = self
                .attempt(choice, if counts && choice.1 == Level::Coarse { BEFORE_COUNTING } else { BRIEF });
            if self.is_settled(glance, tried.len()) {
                break;
            }
            let place = match &outcome {
                Ok(proof) => Some(Ok(proof.leaks)),
                Err(Halt::Failed(failure)) => Some(Err(failure.span)),
                Err(Halt::GaveUp(_)) => None,
            };
            let finer = [Refinement::Counters, Refinement::Totals, Refinement::Cases]
                .iter()
                .filter(|_| counts)
                .chain(remedies(&outcome))
                .filter_map(|&it| Some((self.refined(choice, it)?, place)))
                .collect_vec();
            // A style that has got further is worth refining at once.
            match place.is_some() && place != before {
                true => finer.into_iter().rev().for_each(|next| open.push_front(next)),
                false => open.extend(finer),
            }
        }
        tried
    }

    /// `None` if it would make no difference to this program.
    fn refined(&self, (mut style, mut level): Choice, refinement: Refinement) -> Option<Choice> {
        let (program, precision) = (self.search.world.program, self.search.precision);
        let mut fields = self.kinds.all.values().flat_map(|kind| &kind.fields);
        let has_facts =
            fields.clone().any(|(&field, to)| to.is_none() && precision.is_tested(program, field));
        match refinement {
            Refinement::Facts => style.keeps_facts = has_facts,
            // What tells structures or cells apart is often a tag.
            Refinement::NilLinks => (style.keeps_nil_links, style.keeps_facts) = (true, has_facts),
            Refinement::Apart => (style.keeps_apart, style.keeps_facts) = (true, has_facts),
            Refinement::Cursors => style.keeps_cursors = true,
            Refinement::Named => style.spares_named = true,
            Refinement::Unread => {
                style.keeps_unread =
                    fields.any(|(field, to)| to.is_some() && !precision.fields(program).contains(field))
            }
            Refinement::Flipped => style.is_flipped = self.has_back_pointers,
            Refinement::Counters => level = level.max(Level::Linear),
            Refinement::Cases if level == Level::Linear => level = Level::Cases,
            Refinement::Totals if level > Level::Coarse && self.totalled().next().is_some() => {
                style.keeps_totals = true
            }

            Refinement::Cases | Refinement::Totals => return None,
        }
        Some((style, level))
    }

    /// The fields that hold counters in cells which link to their own kind.
    fn totalled(&self) -> impl Iterator<Item = Field> {
        let (program, abstraction) = (self.search.world.program, self.search.abstraction(Level::Linear));
        let linked =
            self.kinds.all.iter().filter(|&(id, _)| self.kinds.pointers(id).any(|(_, target)| target == id));
        let fields = linked.flat_map(|(_, kind)| kind.fields.keys().copied());
        fields
            .filter(move |&it| {
                abstraction.precision.is_tested(program, it) && abstraction.is_counter(program.field_slot(it))
            })
            .unique()
    }

    /// Whether cells that link to their own kind have such a field, and another structure.
    fn has_counted_payloads(&self) -> bool {
        let is_linked = |id| self.kinds.pointers(id).any(|(_, target)| target == id);
        self.kinds.all.iter().any(|(id, kind)| {
            self.kinds.pointers(id).any(|(_, target)| target != id && is_linked(target))
                && self.totalled().any(|field| kind.fields.contains_key(&field))
        })
    }

    fn measures(&self, style: Style, level: Level) -> Vec<Measure> {
        let totals = self.totalled().filter(|_| style.keeps_totals).take(MOST_TOTALS).map(Measure::Total);
        [Measure::Length].into_iter().chain(totals).filter(|_| level > Level::Coarse).collect()
    }

    fn attempt(&mut self, (style, level): Choice, (effort, backtracks): (u64, usize)) -> Outcome<Proof> {
        let search = self.search;
        let style = Style { keeps_sizes: level > Level::Coarse && self.has_counted_payloads(), ..style };
        let structures = Structures::new(
            search.world,
            self.kinds,
            search.precision.fields(search.world.program),
            style,
            self.measures(style, level),
        );
        let own = Search { structures: Some(&structures), ..search };
        // Where ghosts may well be needed, they get their turn before a long search without.
        let first = if search.sharing() > Sharing::Unlikely { effort.min(BEFORE_GHOSTS) } else { effort };
        let found = own.attempt(effort, || {
            own.attempt(first, || reachability::first_proof(own, level, FirstClaims::Nothing, backtracks))?
                .with_fewer_leaks()
        });
        if first < effort && matches!(found, Err(Halt::GaveUp(_))) {
            search.yields_at(Sharing::Likely);
        }
        self.has_back_pointers |= structures.has_back_pointers();
        structures.stop_learning();
        let is_better = match (&found, &self.best) {
            (Ok(proof), Ok((other, _))) => proof.leaks < other.leaks,
            (Err(_), Ok(_)) => false,
            (Ok(_) | Err(Halt::GaveUp(GaveUp::Timeout)), Err(_)) => true,
            (Err(_), Err(earlier)) => matches!(earlier, Halt::GaveUp(_)),
        };
        if is_better {
            self.best = found.clone().map(|proof| (proof, structures));
        }
        found
    }
}
