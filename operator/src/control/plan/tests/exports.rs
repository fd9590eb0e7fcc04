//! Whole-slot migration: the model's part in it, and what the planner does about it.

use super::nodes::BYTES_PER_KEY;
use super::world::World;
use super::{member, spec};
use crate::control::observe::{Export, ExportState};
use crate::control::plan::{Action, Method, Move, NodeCommand};
use crate::model::topology::MemberId;

impl World {
    pub fn begin_export(&mut self, transfer: &Move) {
        let is_running = |export: &Export| export.state == ExportState::Running;
        assert!(!self.servers().flat_map(|it| &it.export).any(is_running), "one move at a time");
        self.server(transfer.source).export = Some(Export {
            target: transfer.target_id,
            slots: transfer.slots.clone(),
            state: ExportState::Running,
            bytes_total: 2 * BYTES_PER_KEY * transfer.slots.len() as u64,
            bytes_done: 0,
        });
    }

    pub fn advance_exports(&mut self) {
        for source in self.running() {
            let export = self.server(source).export.clone();
            let Some(export) = export.filter(|it| it.state == ExportState::Running) else {
                continue;
            };
            let is_target = |&id: &MemberId| {
                let me = self.pods[&id].reachable().unwrap().me();
                me.id == export.target && me.is_master
            };
            let target = self.running().into_iter().find(is_target);
            let owns = (&export.slots - &self.server(source).me().slots).is_empty();
            let state = match (target.filter(|_| owns), self.random.u8(..10)) {
                (None, _) | (_, 0) => ExportState::Failed("the link broke".into()),
                (Some(target), 1..5) => {
                    self.flip(source, target, &export);
                    ExportState::Over
                }
                _ => continue,
            };
            self.server(source).export = Some(Export { state, ..export });
        }
    }

    fn flip(&mut self, source: MemberId, target: MemberId, export: &Export) {
        let (slots, epoch) = (&export.slots, self.next_epoch());
        let sent = self.server(source).keys.clone().map(|keys| &keys & slots);
        let receiver = self.server(target);
        receiver.keys = [0, 1].map(|index| &receiver.keys[index] | &sent[index]);
        receiver.view.myself.epoch = epoch;
        receiver.assign(slots, export.target);
        let (view, follows_receiver) = (receiver.view.clone(), self.follows_receiver);
        let sender = self.server(source);
        sender.keys = sender.keys.clone().map(|keys| &keys - slots);
        sender.hear(&view, follows_receiver);
        self.slots_moved += slots.len();
        self.replicate(0.0);
        self.broadcast(target, 0.9);
    }
}

/// One master of two has begun to send its first slots.
fn exporting() -> World {
    let mut world = World::ready(&spec(1, 0), 2);
    while world.server(member(0, 0)).export.is_none() {
        world.pass(&spec(2, 0), false);
    }
    world
}

fn export(world: &mut World) -> &mut Export {
    world.server(member(0, 0)).export.as_mut().unwrap()
}

#[test]
fn a_running_export_is_left_alone_and_its_progress_is_reported() {
    let mut world = exporting();
    export(&mut world).bytes_done = 4_096_000;
    world.now_ms += 10_000;
    let plan = world.plan(&spec(2, 0));
    let progress = plan.status.migration.unwrap();
    assert_eq!(plan.actions, []);
    assert_eq!((progress.bytes_done, progress.bytes_left), (4_096_000, 12_288_000));
    assert_eq!((progress.slots_left, progress.seconds_left), (8192, Some(30)));
}

#[test]
fn an_export_that_an_edit_has_made_unwanted_is_cancelled_before_its_target_goes() {
    let actions = exporting().plan(&spec(1, 0)).actions;
    assert_eq!(actions, [Action::Tell(member(0, 0), NodeCommand::CancelExport)]);
}

#[test]
fn a_failed_export_is_reported_and_tried_again_key_by_key_only_if_keys_are_in_its_way() {
    for (why, method) in [
        ("the target has no room within maxmemory", Method::Whole),
        ("the target has keys of its own in slot 8192", Method::KeyByKey),
    ] {
        let mut world = exporting();
        export(&mut world).state = ExportState::Failed(why.into());
        let plan = world.plan(&spec(2, 0));
        assert!(matches!(&plan.actions[..], [Action::Move(it)] if it.method == method));
        assert!(plan.status.message.ends_with(why), "{}", plan.status.message);
    }
}
