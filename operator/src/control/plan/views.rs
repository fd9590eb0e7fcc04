//! Every node lists every other, so reading all views costs the square of the cluster's size. But
//! nearly all views are equal, so each question is evaluated once for each distinct view.

use std::collections::{BTreeMap, BTreeSet};

use super::cluster::LiveNode;
use crate::model::topology::View;

/// The distinct views that `nodes` hold.
pub fn distinct<'a>(nodes: impl Iterator<Item = LiveNode<'a>>) -> Vec<&'a View> {
    let mut seen = BTreeSet::new();
    nodes.filter(|node| seen.insert(node.fingerprint)).map(|live| &live.node.view).collect()
}

/// The answer of each node's view to one question.
pub struct ViewAnswers<T>(BTreeMap<u64, T>);

impl<T> ViewAnswers<T> {
    /// The question must treat the view's own node as it does the others.
    pub fn ask<'a>(
        nodes: impl Iterator<Item = LiveNode<'a>>,
        question: impl Fn(&'a View) -> T,
    ) -> Self {
        let mut answers = BTreeMap::new();
        for live in nodes {
            answers.entry(live.fingerprint).or_insert_with(|| question(&live.node.view));
        }
        Self(answers)
    }

    /// `node` must be one of those that were asked.
    pub fn of(&self, node: LiveNode) -> &T {
        &self.0[&node.fingerprint]
    }
}

impl<T> Default for ViewAnswers<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}
