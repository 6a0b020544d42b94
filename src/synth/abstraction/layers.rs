//! Folds what is owned, and what each lender has lent, apart from each other and in the same way.

use biabduce_prover::{Access, Cell, Conjuncts, Heap, Permission, Term, Var};
use itertools::Itertools;

/// No variable of a program or a proof has an index from here to twice as much.
const FIRST_BORDER: u32 = 1 << 26;

/// Takes out what has just this `access`. Cells with several stay where they are.
fn layer(all: &mut Conjuncts, access: Access) -> Conjuncts {
    let mut taken = Conjuncts::default();
    taken.cells.extend(all.cells.extract_if(.., |cell| *cell.permission() == Permission::uniform(access)));
    taken.calls.extend(all.calls.extract_if(.., |call| call.predicate().access() == access));
    taken.segments.extend(all.segments.extract_if(.., |_| access == Access::Own));
    taken
}

/// `heap` after `fold` has seen each layer as if it were owned.
pub(super) fn by_layers(heap: Heap, fold: impl Fn(Heap) -> Option<Heap>) -> Option<Heap> {
    let is_uniform = |cell: &&Cell| !cell.is_whole() && cell.permission().exceptions().is_empty();
    let of_cells = heap.cells.iter().filter(is_uniform).map(|cell| cell.permission().rest());
    let of_calls = heap.calls().iter().map(|call| call.predicate().access());
    let lent = of_cells.chain(of_calls).filter(|&access| access != Access::Own).unique().collect_vec();
    if lent.is_empty() {
        return fold(heap);
    }
    let accesses = lent.into_iter().chain([Access::Own]).collect_vec();
    accesses.iter().try_fold(heap, |heap, &access| {
        let mut own = heap.conjuncts().clone();
        own.spell_out_addresses();
        let (mut seen, mut others) = (layer(&mut own, access), Conjuncts::default());
        if seen.size() == 0 {
            return Some(heap);
        }
        accesses.iter().for_each(|&other| others.append(layer(&mut own, other)));
        seen.reassign(|_| Access::Own);
        own.append(seen);
        let border = others.spatial_terms().filter_map(Term::existential).collect_vec();
        let named = |var: Var| {
            if border.contains(&var) { Var::free(FIRST_BORDER + var.index(), var.sort()) } else { var }
        };
        [&mut own, &mut others].into_iter().for_each(|parts| parts.substitute(|var| named(var).into()));
        let before = own.close()?;
        let folded = fold(before.clone())?;
        if folded == before {
            return Some(heap);
        }
        folded.revise(|all| {
            let mut seen = layer(all, Access::Own);
            seen.reassign(|_| access);
            all.append(seen);
            all.append(others);
            all.hide(|var| (FIRST_BORDER..2 * FIRST_BORDER).contains(&var.index()));
        })
    })
}
