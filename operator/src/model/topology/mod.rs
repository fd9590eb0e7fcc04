//! The vocabulary of a cluster: members, node identities, slots, and one node's view of them.

mod slots;
mod view;

use std::fmt;
use std::str::FromStr;

pub use slots::{Slot, SlotSet, hash_tag};
pub use view::{Health, Peer, View};

/// A place in the cluster, which a pod or a process fills. It says nothing of the role, and it
/// outlives the node identities that come and go in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId {
    pub shard: u16,
    pub ordinal: u16,
}

impl MemberId {
    /// The name of the member's pod or directory.
    pub fn name(self, cluster: &str) -> String {
        format!("{cluster}-{}-{}", self.shard, self.ordinal)
    }
}

/// The identity that a node draws when it first starts, and keeps as long as its `nodes.conf`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; 40]);

impl NodeId {
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("a node ID is hexadecimal")
    }
}

impl FromStr for NodeId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let digits = <[u8; 40]>::try_from(text.as_bytes()).map_err(drop)?;
        digits.iter().all(u8::is_ascii_hexdigit).then_some(Self(digits)).ok_or(())
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

/// Of two masters that claim a slot, the one with the greater epoch has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);
