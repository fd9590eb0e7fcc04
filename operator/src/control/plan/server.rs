//! Decides which engine and image the nodes are to run.

use super::cluster::{Cluster, LiveNode};
use crate::control::observe::Observation;
use crate::model::spec::Release;
use crate::model::status::Server;

/// Returns the spec's engine and image, or why the data would not survive the change to them.
pub fn choose(cluster: &Cluster) -> Result<Server, String> {
    let Observation { server: present, offered_image, last, .. } = cluster.observation;
    let keeps_default = last.formed && present.engine == cluster.spec.engine;
    let default = if keeps_default { &present.default_image } else { offered_image };
    let wanted = Server::new(cluster.spec, default);
    let is_change = (wanted.engine, &wanted.image) != (present.engine, &present.image);
    // A replica's files do not matter while its master has the same data.
    let mut holders = cluster.nodes().filter(|&it| is_change && !cluster.is_expendable(it));
    holders.find_map(|node| obstacle(&wanted, node)).map_or(Ok(wanted), Err)
}

/// Why `server` could not read the files that `node` writes, as far as the image's tag shows.
pub fn obstacle(server: &Server, node: LiveNode) -> Option<String> {
    let reader = Release::of_image(server.engine, &server.image)?;
    let why = reader.cannot_read(node.release)?;
    Some(format!("the data would not survive a change to {reader}: {why}"))
}

/// If an image's tag does not show its version, the first replica that runs it reveals a mismatch.
pub fn mismatch(cluster: &Cluster) -> Option<String> {
    let mut updated = cluster.nodes().filter(|node| !cluster.outdated.contains(&node.member));
    updated.find_map(|replica| {
        let master =
            cluster.identify(replica.master()?).filter(|it| !replica.is_synced_with(it))?;
        let why = replica.release.cannot_read(master.release)?;
        Some(format!("{} cannot sync: {why}", replica.instance.name))
    })
}
