//! The source of a whole-slot migration stops while its offer is open.

use super::network::Crash;
use super::*;

const SOURCE: usize = 0;
const TARGET: usize = 1;

/// The source offers slot 5 and the target claims it, just after `mishap`.
fn flip(net: &mut Network, mishap: impl FnOnce(&mut Network)) {
    let (slots, source) = (SlotSet::from_iter([slot(5)]), net.id(SOURCE));
    // The target alone may know of a later epoch than the others do.
    let epoch = net[SOURCE].latest_epoch().next().next();
    net.admin(SOURCE, |node, _| {
        node.offer_slots(&slots, epoch);
        assert!(node.secured_epoch() < epoch);
    });
    net.until("the epoch is secured", |net| net[SOURCE].secured_epoch() >= epoch);
    mishap(net);
    net.admin(TARGET, |node, now| node.claim_slots(now, source, &slots, epoch));
}

fn cut_off_the_target_and_crash_the_source(net: &mut Network) {
    net.isolate(&[TARGET]);
    net.crash(SOURCE, Crash::Power);
}

/// Once `successor` has taken writes for the slot, the target's claim must lose.
fn assert_keeps_the_slot(net: &mut Network, successor: usize) {
    net.configure(successor, |settings| settings.require_full_coverage = false);
    net.until("the slot is served", |net| net[successor].serves(slot(5)));
    net.heal();
    net.until_agreed();
    assert!(net[successor].serves(slot(5)) && net.hosts[successor].dropped.is_empty());
}

#[test]
fn a_claim_that_surfaces_late_loses_to_a_source_that_has_restarted() {
    for restarts in 1..=2 {
        let mut net = Network::formed(0, 3, &[]);
        flip(&mut net, cut_off_the_target_and_crash_the_source);
        for _ in 1..restarts {
            net.start(SOURCE);
            net.run(TICK);
            net.kill(SOURCE);
        }
        net.start(SOURCE);
        assert_keeps_the_slot(&mut net, SOURCE);
    }
}

#[test]
fn a_claim_that_surfaces_late_loses_to_the_sources_successor() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 5, &[SOURCE]);
        flip(&mut net, cut_off_the_target_and_crash_the_source);
        assert_keeps_the_slot(&mut net, 5);
    });
}

#[test]
fn a_source_that_restarts_does_not_outbid_a_claim_that_others_have_heard() {
    let mut net = Network::formed(0, 3, &[]);
    flip(&mut net, |net| net.kill(SOURCE));
    net.isolate(&[SOURCE]);
    net.start(SOURCE);
    net.run(TIMEOUT * 5);
    net.heal();
    net.until_agreed();
    assert!(net[TARGET].serves(slot(5)));
    assert!(!net.hosts[SOURCE].disk.contains("openOffer"));
}
