//! Each rule for permissions and ghosts, against runs. A proof that uses the rule gets slips at random, in
//! its code and in its annotations alike, and `check` must accept none that has a faulty run.
//!
//! In a template, `‹a¦b¦c›` is most often `a`. Choices whose first option is the same go together more often than not.

use std::collections::BTreeMap;

use biabduce::Source;
use fastrand::Rng;
use itertools::Itertools;

use crate::{compare, options, run};

fn filled(template: &str, random: &mut Rng) -> String {
    let (slips, mut made) = (template.matches('‹').count(), BTreeMap::new());
    let mut pieces = template.split(['‹', '›']);
    let mut text = pieces.next().unwrap().to_owned();
    for (choice, after) in pieces.tuples() {
        let options = choice.split('¦').collect_vec();
        let fresh = if random.usize(..2 * slips) < 3 { random.usize(1..options.len()) } else { 0 };
        let earlier = *made.entry(options[0]).or_insert(fresh);
        text += options[if random.u8(..3) > 0 { earlier % options.len() } else { fresh }];
        text += after;
    }
    text
}

fn holds_up(rule: &str, template: &str) {
    let judge = |text: &str| {
        let (source, mut options) = (Source::new("program.ccr", text), options());
        let explored = biabduce::explore(&source, &options);
        options.max_states = Some(1);
        compare(&biabduce::check(&source, &options), &explored)
    };
    run(rule, 15, judge, |random| filled(template, random));
}

#[test]
fn a_total_covers_what_each_thread_holds() {
    holds_up(
        "proofs by the law of tokens",
        "resource r(x) invariant x ‹=¦>=¦<=› #t + ‹0¦1¦-1›; token t of r; init { x := ‹0¦1¦-1›; }
         thread a[‹*¦1¦2›] ‹¦holds t› {
           with r { x := x + ‹1¦0¦2¦-1›; ghost t := t + ‹1¦0¦2¦-1›; }
           with r { assert x ‹>=¦=¦>› 1; x := x - ‹1¦2¦0›; ghost t := t - ‹1¦2¦0›; }
           with r { assert x ‹>=¦=¦>› 0; }
         }",
    );
}

#[test]
fn a_thread_that_alone_takes_a_token_holds_all() {
    holds_up(
        "proofs by a sole holder",
        "resource r(x) invariant x = #t; token t of r; init { x := ‹0¦1›; }
         proc add() ‹¦requires t = 0 ensures t = 1› { with r { x := x + 1; ghost t := t + 1; ‹¦assert x = 1;¦assert x <= 2;› } }
         thread a‹¦[2]¦[*]› { add() ‹;¦||› add(); with r { assert x = ‹2¦1¦3›; } }
         thread b ‹¦holds t› { ‹skip;¦add();¦with r { x := x - 1; ghost t := 0; }› }",
    );
}

#[test]
fn tokens_wait_in_other_resources() {
    holds_up(
        "proofs with purses",
        "resource room(n) invariant n + #t = ‹2¦3¦1›; resource sem(free) invariant free ‹=¦>=¦<=› #t[sem]; token t of room;
         init { n := 0; free := ‹2¦3¦1›; ghost #t[sem] := ‹2¦3¦1›; }
         thread a[*] {
           with sem when free ‹>¦>=› 0 { free := free - ‹1¦0›; ghost t := ‹1¦0›; }
           with room { n := n + 1; ghost t := t - ‹1¦0›; assert n <= ‹2¦1›; }
           with room { n := n - ‹1¦0›; ghost t := ‹1¦0¦2›; }
           with sem { free := free + ‹1¦1¦2›; ghost t := t - ‹1¦1¦2›; }
         }",
    );
}

#[test]
fn a_promise_lasts_while_its_token_is_held() {
    holds_up(
        "proofs with promises",
        "resource r(x); token saw(seen) of r promises seen ‹<=¦=¦>=¦<› x; init { x := 0; }
         thread a[‹*¦1›] {
           with r { v := x + ‹0¦1›; ghost { saw := ‹1¦0›; seen := ‹v¦x›; } x := x + ‹1¦0¦-1›; }
           ‹¦with r { ghost saw := 0; }¦with r { ghost seen := x; }›
           with r { assert v ‹<=¦=¦>=¦<› x ‹¦- 1¦- 2›; }
         }
         thread b { with r { x := x + ‹1¦0¦-1›; } }",
    );
}

#[test]
fn no_two_holders_have_one_ticket() {
    holds_up(
        "proofs with tickets",
        "resource r(next, now) invariant now <= next && #in = 0 && cell |-> _ || now < next && #in = 1 && emp; shared cell;
         token in of r; token ticket(own) of r ‹unique¦› promises own ‹<¦<=› next && now + #in <= own;
         init { next := 0; now := 0; cell := new(); }
         thread a[*] {
           with r { mine := next; next := next + ‹1¦0›; ghost { ticket := 1; own := mine; } }
           with r when ‹now = mine¦now <= mine¦true› { ghost { in := 1; ticket := ‹0¦1›; } ‹¦now := now + 1;› }
           cell.val := 1;
           with r { now := now + ‹1¦0¦2›; ghost in := 0; } ‹¦cell.val := 2;›
         }",
    );
}

#[test]
fn nobody_writes_what_is_lent() {
    holds_up(
        "proofs with loans",
        "resource r(n, p) invariant n = #t && (n = 0 && p |-> _ || n > 0 && emp); token t of r lends ‹p |-> _¦emp¦p.val |-> _›;
         init { n := 0; p := new(); }
         proc leave() ‹¦requires t = 1 ensures t = 0¦requires t = 1 * read[t](p |-> _) ensures true› { with r { n := n - 1; ghost t := t - 1; } }
         thread reader[*] {
           with r { n := n + ‹1¦0›; ghost t := ‹1¦0›; q := p; }
           ‹¦leave();¦more := true; while more invariant more && t = 1 || !more { leave(); more := false; }¦q.val := 1;›
           v := q.val;
           ‹leave();¦›
         }
         thread writer { with r when ‹n = 0¦n <= 1¦true› { ‹p.val := 1;¦old := p; p := new(); dispose(old);¦p := new();› } }",
    );
}

#[test]
fn parallel_calls_are_dealt_their_tokens() {
    holds_up(
        "proofs with tokens for parallel calls",
        "resource r(n) invariant n = #t; shared p; token t of r lends p |-> _; init { p := new(); n := ‹3¦2¦1›; }
         proc drop() { with r { n := n - 1; ghost t := t - 1; last := n = 0; } if last { dispose(p); } }
         proc use() holds ‹1¦2› t requires t = ‹1¦2› && read[t](p |-> _) ensures ‹t = 0¦t >= 0¦t = 1› { v := p.val; drop(); ‹¦v := p.val;¦drop();› }
         proc look() requires read[‹caller¦t›](p |-> _) ensures emp { v := p.val; }
         thread a holds ‹3¦2¦1› t { use() || ‹use()¦look()›; ‹¦drop();› v := p.val; drop(); ‹¦v := p.val;› }",
    );
}

#[test]
fn a_caller_lends_until_all_its_calls_have_ended() {
    holds_up(
        "proofs in which a caller lends",
        "proc copy(from, to) requires ‹read[caller]¦›(from |-> _) * ‹¦read[caller]›(to |-> _) ensures ‹to |-> _¦emp¦to |-> _ * from |-> _› {
           to.val := from.val; ‹¦from.val := 0;¦dispose(from);›
         }
         thread a {
           x := new(); y := new(); z := ‹new()¦x¦y›;
           copy(x, y) || copy(‹x¦y¦z›, z);
           dispose(x); dispose(y); ‹dispose(z);¦dispose(x);¦›
         }",
    );
}

#[test]
fn each_field_has_one_owner() {
    holds_up(
        "proofs with parts of cells",
        "resource r invariant p.‹a¦b› |-> _; resource s invariant q.‹b¦a¦c› |-> _; shared p, q;
         init { p := new(); q := ‹p¦new()›; }
         thread one[*] { with r { p.‹a¦b› := 1; ‹¦with s { assert p != q; }¦with s { dispose(p); }› } }
         thread two[*] { with s { q.‹b¦a¦c› := 1; } }
         thread rest requires p |-> _ without {a, ‹b¦a¦c›} { ‹p.c := 1;¦p.b := 1;¦dispose(p);¦p.a := 1;› }",
    );
}

#[test]
fn a_thread_knows_what_it_controls() {
    holds_up(
        "proofs with control",
        "resource r(x) invariant done && x = ‹1¦2› || !done && x = 0; ghost done; init { x := 0; ghost done := false; }
         proc set() { with r { x := ‹1¦2›; ghost ‹¦for a¦for b› done := true; } }
         proc clear() { with r { x := 0; ghost ‹¦for a¦for b› done := false; } }
         thread a‹¦[2]› controls ‹done¦x¦done, x› { set()‹¦ || clear()¦; clear()›; with r { assert x = ‹1¦2¦0›; } }
         thread b { ‹skip;¦clear();¦with r { x := 0; }› }",
    );
}

#[test]
fn a_global_changes_hands_like_a_field() {
    holds_up(
        "proofs with the cell of a global",
        "shared held, n; resource atomic invariant held && emp || !held && global(n) |-> ‹0¦_¦1›; init { held := false; n := ‹0¦1›; }
         proc bump(k) { k := k + 1; }
         thread a[*] {
           while !cas(held, ‹false¦true›, ‹true¦false›) invariant emp { ‹skip;¦v := n;› }
           ‹n := n + 1;¦bump(n);¦bump(n) || bump(n);› assert n = ‹1¦2›; n := ‹0¦1›;
           atomic ‹¦when n = 0› { held := false; } ‹¦v := n;¦bump(n);¦atomic when n = 5 { skip; }›
         }",
    );
}

#[test]
fn the_only_writer_reads_without_the_lock() {
    holds_up(
        "proofs with a read outside a region",
        "resource r(x) invariant x >= 0; init { x := 0; }
         proc bump() ‹¦requires emp ensures emp› { with r { x := x + 1; } }
         proc look(v) { v := x; }
         thread a‹¦[2]› ‹¦controls x› {
           ‹old := x;¦old := 0; look(old);¦old := 0; look(old) || bump();¦old := x; x := old;›
           ‹¦bump();¦with r { x := x + 1; }¦while * { bump(); }› assert old = x; bump();
         }
         thread b { ‹with r { v := x; }¦v := x;¦bump();› }",
    );
}

#[test]
fn a_listed_variable_that_never_changes_is_remembered() {
    holds_up(
        "proofs with a listed constant",
        "resource r(free, buf) invariant free && buf |-> _ || !free && emp; init { free := true; buf := new(); }
         proc renew(p) { p := new(); }
         proc replace() { with r { buf := new(); } }
         thread a[*] {
           with r when free { free := false; b := buf; }
           b.val := 1; ‹¦replace();¦with r { renew(buf); }¦dispose(b);›
           with r { ‹¦buf := b;¦v := buf.val;› assert b = buf; free := true; }
         }
         thread b { ‹skip;¦replace();¦with r { renew(buf); }¦with r { buf := nil; }¦replace() || replace();› }",
    );
}

#[test]
fn a_variable_is_used_only_while_its_mutex_is_locked() {
    holds_up(
        "proofs with loose mutexes",
        "resource m(c, full) invariant full && c |-> _ || !full && emp; condition ready; init { full := false; }
         proc take() requires emp ensures ‹locked[m] && ¦›full && c |-> _ {
           lock(m); ‹while¦if› !full ‹invariant locked[m] && full && c |-> _ || locked[m] && !full && emp¦› { wait(ready, m); } ‹¦unlock(m);›
         }
         thread a[2] { x := new(); lock(m); if !full { c := x; full := true; signal(ready); } ‹¦unlock(m);¦wait(ready, m);› unlock(m); ‹¦full := false;› }
         thread b[2] { take(); ‹¦wait(ready, m);¦unlock(m); lock(m);› y := c; full := ‹false¦true›; unlock(m); dispose(‹y¦c›); ‹¦unlock(m);› }",
    );
}

#[test]
fn a_handle_is_traded_once_for_what_its_thread_ends_with() {
    holds_up(
        "proofs with handles",
        "proc fill(r) requires r |-> _ ensures r |-> {val: ‹1¦2›} { r.val := 1; ‹¦dispose(r);¦r := new(); r.val := 1;› }
         thread main {
           a := new(); b := ‹new()¦a›; t := fork fill(a); u := ‹fork fill(b)¦t›; ‹¦a := b;¦a.val := 3;¦t := u;›
           ‹join(t);¦¦join(t); join(t);› assert a.val = 1; dispose(a); join(u); dispose(b);
         }",
    );
}

#[test]
fn the_first_thread_is_alone_only_before_it_forks_and_after_it_joins() {
    holds_up(
        "proofs with one first thread",
        "resource m(n) invariant n >= ‹0¦1›; proc add() { ‹lock(m);¦› n := n + ‹1¦-1›; ‹unlock(m);¦› ‹¦fork add2();› } proc add2() { with m { n := n + 1; } }
         thread main‹¦[2]› { n := 0; t := fork add(); ‹¦n := 1;¦fork add();› u := fork add2(); join(t); ‹join(u);¦if * { join(u); }¦› assert n ‹>=¦<› 0; }",
    );
}

#[test]
fn an_owner_frees_its_object_once_all_references_are_back() {
    holds_up(
        "proofs with owners",
        "object acc(x) frozen(id) splits(val) with x.lock invariant x.val |-> _;
         proc work(x) requires acc(x) ensures ‹acc(x)¦emp› { ‹k := x.id;¦x.id := 2;¦k := x.val;› lock(x.lock); x.val := 1; ‹unlock(x.lock);¦unlock(x.lock); x.val := 2;¦dispose(x);› }
         thread main { x := new(); x.id := 1; t := fork work(x); ‹u := fork work(x);¦fork work(x); u := fork work(x);› ‹¦x.val := 3;› join(t); ‹join(u);¦› x.val := 4; dispose(x); }",
    );
}

#[test]
fn whoever_gives_up_the_last_reference_frees_the_object() {
    holds_up(
        "proofs with counts",
        "object arc(x, data) splits(refs) counted by atomic lends box[owner](data, 0) with atomic invariant x.refs |-> #arc‹¦ + 1¦ - 1›;
         object box(x) frozen(val) splits();
         proc drop(x) { atomic { x.refs := x.refs - ‹1¦2¦0›; k := x.refs; } ‹¦k := x.refs;› if k ‹= 0¦<= 1› { d := x.data; dispose(d); dispose(x); } }
         proc read(x) requires arc(x, _) ensures emp { d := x.data; ‹v := d.val;¦d.val := 1;› drop(x); ‹¦v := d.val;¦drop(x);› }
         thread main { x := new(); d := new(); d.val := 0; x.data := d; x.refs := ‹2¦1¦3›; fork read(x); ‹atomic { x.refs := x.refs + 1; }¦› fork read(x); drop(x); ‹¦v := d.val;› }",
    );
}

#[test]
fn no_predicate_hides_a_part_of_a_cell_beside_another() {
    holds_up(
        "proofs with parts in predicates",
        "pred rest(x) = ‹x |-> {val: _}¦x |-> {val: _} without {tag}¦x.val |-> _›;
         proc keep(x) requires rest(x) ensures rest(x) { x.val := 2; }
         thread main {
           x := new(); x.tag := 1; x.val := 1;
           ‹keep(x);¦while * invariant rest(x) { skip; }› dispose(x); ‹¦dispose(x);¦x.tag := 2;› ‹¦assert false;›
         }",
    );
}
