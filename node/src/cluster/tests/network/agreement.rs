//! What it means for all running nodes to agree.

use super::*;

impl Network {
    /// Runs until all running nodes are up, and each sees every other as that sees itself.
    pub fn until_agreed(&mut self) -> Duration {
        let start = self.now;
        while let Some(difference) = self.disagreement() {
            assert!(
                self.now.since(start) <= MAX_WAIT,
                "no agreement: {difference}\n{}",
                self.views()
            );
            self.run(TICK / 2);
        }
        self.now.since(start)
    }

    fn disagreement(&self) -> Option<String> {
        if let Some(down) = self.running().find(|node| !node.is_up()) {
            return Some(format!("{} is down, and sees\n{}", down.me.id, down.nodes_text()));
        }
        let mut pairs =
            self.running().flat_map(|viewer| self.running().map(move |it| (viewer, it)));
        pairs.find_map(|(viewer, node)| {
            let (mistake, view) = (mistake(viewer, node)?, viewer.nodes_text());
            Some(format!("{} {mistake} {}, and sees\n{view}", viewer.me.id, node.me.id))
        })
    }
}

fn mistake(viewer: &Cluster, node: &Cluster) -> Option<&'static str> {
    let me = node.myself();
    let Some(seen) = viewer.member(me.id) else { return Some("does not know") };
    let rival = viewer.me.id != me.id && viewer.me.is_master() && viewer.me.epoch == me.epoch;
    let mistakes = [
        (seen.role != me.role, "is wrong about the role of"),
        (seen.address != me.address, "is wrong about the address of"),
        (!seen.is_alive(), "suspects"),
        (viewer.slots_of(me.id) != node.slots_of(me.id), "is wrong about the slots of"),
        (me.is_master() && seen.epoch != me.epoch, "is wrong about the epoch of"),
        (me.is_master() && rival, "has the same epoch as"),
    ];
    mistakes.into_iter().find_map(|(made, mistake)| made.then_some(mistake))
}
