//! A source and a target on a link that can be slow or cut, with a bus that carries the claim.

use std::collections::VecDeque;

use super::*;
use crate::cluster::{Epoch, NodeId};
use crate::resp::Frame;
use crate::slot::Slot;

const TIMEOUTS: Timeouts = Timeouts { node_ms: 3000, silence_ms: 10_000 };
const STEP_MS: i64 = 20;

enum Sent {
    Write,
    Command(ImportCommand),
}

#[derive(Default)]
struct Link {
    down: VecDeque<Sent>,
    up: VecDeque<ImportReply>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Cut,
    Cancel,
    RestartTarget,
    FreezeSource,
    FreezeTarget,
    FreezeReplica,
    FreezeSourceReplica,
    StallLink,
    /// Some other master takes a new epoch, which the target hears of first.
    Election,
}

struct World {
    now_ms: i64,
    export: Export,
    import: Option<Import>,
    link: Option<Link>,
    /// Writes that the source has acknowledged, the target has applied, and its replica has.
    written: u64,
    applied: u64,
    confirmed: u64,
    source_epoch: Epoch,
    secured_epoch: Epoch,
    greatest_claim: Epoch,
    /// The target's claim, and whether the source has heard of it.
    claim: Option<Epoch>,
    claim_is_heard: bool,
    revoked: bool,
    /// Until when each fault lasts.
    lasting: Vec<(Fault, i64)>,
}

fn spec() -> Box<MigrationSpec> {
    let [name, source, target] = [b'a', b'b', b'c'].map(|it| NodeId::parse(&[it; 40]).unwrap());
    Box::new(MigrationSpec { name, source, target, slots: Slot::all().take(70).collect() })
}

impl World {
    fn new() -> World {
        World {
            now_ms: 0,
            export: Export::new(0),
            import: None,
            link: None,
            written: 0,
            applied: 0,
            confirmed: 0,
            source_epoch: Epoch(2),
            secured_epoch: Epoch(2),
            greatest_claim: Epoch(2),
            claim: None,
            claim_is_heard: false,
            revoked: false,
            lasting: Vec::new(),
        }
    }

    fn suffer(&mut self, fault: Fault, for_ms: i64) {
        match fault {
            Fault::Cut => self.cut(),
            Fault::Cancel => self.export.cancel(),
            Fault::Election => self.greatest_claim.0 += 1,
            Fault::RestartTarget => {
                self.import = None;
                self.cut();
            }
            _ => self.lasting.push((fault, self.now_ms + for_ms)),
        }
    }

    fn has(&self, fault: Fault) -> bool {
        self.lasting.iter().any(|&(it, until_ms)| it == fault && self.now_ms < until_ms)
    }

    fn cut(&mut self) {
        if self.link.take().is_some() {
            self.export.handle_link_lost("cut", self.now_ms);
        }
    }

    fn step(&mut self) {
        self.now_ms += STEP_MS;
        if !self.has(Fault::FreezeSource) {
            self.step_source();
        }
        if !self.has(Fault::FreezeTarget) {
            self.step_target();
        }
        if !self.has(Fault::FreezeReplica) {
            self.confirmed = self.applied;
        }
        if !self.has(Fault::FreezeSourceReplica) {
            self.secured_epoch = self.source_epoch;
        }
    }

    fn run_until(&mut self, done: impl Fn(&World) -> bool) {
        let deadline_ms = self.now_ms + 100_000;
        while !done(self) {
            assert!(self.now_ms < deadline_ms, "stuck in {}", self.export.state());
            self.step();
        }
    }

    fn finish(&mut self) -> MigrationOutcome {
        self.run_until(|world| {
            world.export.outcome().is_some() && world.import.iter().all(|it| it.outcome().is_some())
        });
        let outcome = self.export.outcome().unwrap().clone();
        assert_eq!(
            outcome == MigrationOutcome::Success,
            self.claim.is_some(),
            "one owner: {outcome:?}"
        );
        outcome
    }

    fn step_source(&mut self) {
        let view = ExportView {
            now_ms: self.now_ms,
            timeouts: TIMEOUTS,
            owner: if self.claim_is_heard { Owner::Target } else { Owner::Source },
            target_is_fit: true,
            is_up: true,
            is_paused: false,
            latest_epoch: self.source_epoch,
            secured_epoch: self.secured_epoch,
            written: self.written,
        };
        // After a stall, a turn may pass before the bus is read.
        self.claim_is_heard = self.claim.is_some();
        self.export.handle_measured(&view);
        if let Some(answer) = self.link.as_mut().and_then(|link| link.up.pop_front()) {
            self.export.handle_answer(ImportReply::parse(&answer.encode()).unwrap(), &view);
        }
        self.export.handle_view(&view);
        if self.written >= 5 {
            self.export.handle_copied(&view);
        }
        while let Some(action) = self.export.poll_action() {
            self.carry_out(action);
        }
        let is_sending = matches!(self.export.state(), "copying" | "catching-up");
        if self.export.outcome().is_some() {
            self.link = None;
        } else if is_sending && self.now_ms % (2 * STEP_MS) == 0 {
            self.written += 1;
            self.link.iter_mut().for_each(|link| link.down.push_back(Sent::Write));
        }
    }

    fn carry_out(&mut self, action: ExportAction) {
        if matches!(action, ExportAction::Begin | ExportAction::Inquire) {
            self.link = Some(Link::default());
        }
        let command = match action {
            ExportAction::Begin => ImportCommand::Begin(spec(), 1),
            ExportAction::Inquire => ImportCommand::Inquire(spec()),
            ExportAction::Heartbeat => ImportCommand::Progress(1),
            ExportAction::Checkpoint => ImportCommand::Checkpoint,
            ExportAction::Reserve(epoch) => return self.source_epoch = epoch,
            ExportAction::Offer(epoch) => {
                assert!(epoch <= self.secured_epoch, "a successor might not outbid the offer");
                ImportCommand::Offer(epoch)
            }
            ExportAction::Revoke => return self.revoked = true,
        };
        if let Some(link) = &mut self.link {
            link.down.push_back(Sent::Command(command));
        }
    }

    fn import_view(&self) -> ImportView {
        ImportView {
            now_ms: self.now_ms,
            timeouts: TIMEOUTS,
            has_grounds: true,
            is_clear: true,
            offset: self.applied,
            confirmed: self.confirmed,
            latest_epoch: self.greatest_claim,
            greatest_claim: self.greatest_claim,
        }
    }

    /// It never notices a cut, as with a link that is half open.
    fn step_target(&mut self) {
        let (view, flows) = (self.import_view(), !self.has(Fault::StallLink));
        let sent = self.link.as_mut().filter(|_| flows).and_then(|link| link.down.pop_front());
        let mut answers = Vec::new();
        match (sent, &mut self.import) {
            (Some(Sent::Command(ImportCommand::Begin(..))), it) => {
                *it = Some(Import::new(self.now_ms))
            }
            (Some(Sent::Command(ImportCommand::Inquire(_))), it) => {
                it.iter_mut().for_each(|import| import.fail("asked"));
                answers.push(
                    self.claim
                        .map_or(ImportReply::Failed("asked".into()), |_| ImportReply::Claimed),
                );
            }
            (Some(Sent::Write), Some(it)) if it.takes_writes() => {
                it.handle_write(self.now_ms);
                self.applied += 1;
            }
            (Some(Sent::Command(ImportCommand::Progress(_))), Some(it)) => {
                it.handle_heartbeat(self.now_ms)
            }
            (Some(Sent::Command(ImportCommand::Checkpoint)), Some(it)) => {
                it.handle_checkpoint(&view)
            }
            (Some(Sent::Command(ImportCommand::Offer(epoch))), Some(it)) => {
                it.handle_offer(epoch, &view)
            }
            _ => {}
        }
        self.import.iter_mut().for_each(|import| import.handle_view(&view));
        while let Some(action) = self.import.as_mut().and_then(Import::poll_action) {
            match action {
                ImportAction::Say(answer) => answers.push(answer),
                ImportAction::Claim(epoch) => {
                    assert!(self.export.is_in_doubt(), "the source serves the slots too");
                    assert_eq!((self.applied, self.confirmed), (self.written, self.written));
                    assert!(epoch > self.greatest_claim && epoch <= self.source_epoch);
                    self.claim = Some(epoch);
                }
            }
        }
        self.link.iter_mut().for_each(|link| link.up.extend(answers.drain(..)));
    }
}

/// The offer has been sent and not yet read.
fn on_offer() -> World {
    let mut world = World::new();
    world.run_until(|world| world.export.has_offer());
    world.step_source();
    assert!(world.export.is_in_doubt() && world.claim.is_none());
    world
}

#[test]
fn whatever_goes_wrong_the_slots_end_with_one_owner_that_has_every_write() {
    use Fault::*;
    let faults = [
        Cut,
        Cancel,
        RestartTarget,
        FreezeSource,
        FreezeTarget,
        FreezeReplica,
        FreezeSourceReplica,
        StallLink,
        Election,
    ];
    let (mut successes, mut revocations) = (0, 0);
    for seed in 0..3000 {
        println!("seed {seed}");
        let (mut rng, mut world) = (fastrand::Rng::with_seed(seed), World::new());
        if seed % 2 == 0 {
            world = on_offer();
        }
        for _ in 0..rng.u8(..4) {
            (0..rng.u8(..3) * rng.u8(..8)).for_each(|_| world.step());
            world.suffer(rng.choice(faults).unwrap(), rng.choice([60, 900, 1500, 20_000]).unwrap());
        }
        successes += usize::from(world.finish() == MigrationOutcome::Success);
        revocations += usize::from(world.revoked);
    }
    assert!(successes > 1000 && revocations > 10, "{successes} and {revocations}");
}

#[test]
fn a_source_whose_offer_is_lost_asks_and_goes_on_with_no_new_epoch() {
    let mut world = on_offer();
    world.cut();
    assert_eq!((world.finish(), world.revoked), (MigrationOutcome::Failed("asked".into()), false));
}

#[test]
fn an_offer_that_is_held_up_is_not_taken() {
    let mut world = on_offer();
    world.suffer(Fault::FreezeTarget, 1500);
    assert_eq!(world.finish(), MigrationOutcome::Failed("the source's offer came too late".into()));
}

#[test]
fn a_source_that_was_frozen_in_doubt_listens_before_it_revokes() {
    let mut world = on_offer();
    world.suffer(Fault::FreezeSource, 60_000);
    assert_eq!(world.finish(), MigrationOutcome::Success);
}

#[test]
fn an_offer_cannot_be_cancelled_and_is_raised_if_its_epoch_is_overtaken() {
    let mut world = on_offer();
    world.suffer(Fault::Cancel, 0);
    world.suffer(Fault::Election, 0);
    assert_eq!((world.finish(), world.claim), (MigrationOutcome::Success, Some(Epoch(4))));
}

#[test]
fn clients_are_not_held_while_a_replica_of_the_target_is_far_behind() {
    let mut world = World::new();
    world.suffer(Fault::FreezeReplica, 5000);
    world.run_until(|world| world.export.holds_commands());
    assert!(world.now_ms >= 5000);
    assert_eq!(world.finish(), MigrationOutcome::Success);
}

#[test]
fn no_offer_leaves_while_a_replica_of_the_source_has_not_heard_of_it() {
    let mut world = World::new();
    world.suffer(Fault::FreezeSourceReplica, 60_000);
    assert_eq!(
        world.finish(),
        MigrationOutcome::Failed("a replica of the source does not answer".into())
    );
}

#[test]
fn orders_survive_the_wire() {
    let (begin, inquire) = (ImportCommand::Begin(spec(), 7), ImportCommand::Inquire(spec()));
    for command in [
        begin,
        inquire,
        ImportCommand::Progress(0),
        ImportCommand::Checkpoint,
        ImportCommand::Offer(Epoch(9)),
    ] {
        let bytes = command.encode();
        let Ok(Some((Frame::Array(frames), _))) = Frame::parse(&bytes) else { panic!() };
        let word = |frame| if let Frame::Bulk(word) = frame { word } else { panic!() };
        let words: Vec<_> = frames.into_iter().map(word).collect();
        assert_eq!(ImportCommand::parse(&words[2..]), Some(command));
        assert_eq!(ImportCommand::parse(&words[2..words.len() - 1]), None);
    }
}
