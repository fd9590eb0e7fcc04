//! `slotwise failover`.

use super::output::say;
use crate::client::{Error, Result};
use crate::console::inspect::{self, ClusterSummary, Detail, MemberSummary, Surveyor, refusal};
use crate::control::act::promote;
use crate::control::plan::Promotion;
use crate::model::status::{MemberState, Role};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The shard, as `slotwise status` numbers them; its freshest replica takes over
    #[arg(long, value_name = "N", required_unless_present = "to")]
    shard: Option<u16>,
    /// The replica that takes over, by its name or its address
    #[arg(long, value_name = "MEMBER", conflicts_with = "shard")]
    to: Option<String>,
    #[command(flatten)]
    target: inspect::Options,
}

pub async fn run(Options { shard, to, target }: Options) -> Result {
    let mut surveyor = Surveyor::new(target.find(None).await?);
    let summary = ClusterSummary::of(&surveyor.survey(Detail::Nodes).await?);
    let (shard, successor) = choose(&summary, shard, to)?;
    let address = successor.status.address.as_ref().and_then(|it| it.parse().ok());
    let address = address.expect("a member that has answered has an address");
    promote(surveyor.session(address), Promotion::Manual).await.map_err(refusal(address))?;
    say(&format!("{} is now the master of shard {shard}", successor.status.name))
}

fn choose(
    summary: &ClusterSummary,
    index: Option<u16>,
    to: Option<String>,
) -> Result<(u16, &MemberSummary)> {
    let is_meant = |it: &&MemberSummary| {
        to.as_ref().is_none_or(|name| *name == it.status.name || it.status.address == to)
    };
    let mut shards = summary.shards.iter().filter(|it| index.is_none_or(|index| it.index == index));
    let Some(shard) = shards.find(|shard| shard.members.iter().any(|it| is_meant(&it))) else {
        return Err(Error::Usage("there is no such shard or member; see `slotwise status`".into()));
    };
    // A Redis replica knows nothing of a running move, and a Slotwise node would cancel it.
    if !summary.moves.is_empty() {
        return Err(Error::Unsettled("slots are moving; try again when they have".into()));
    }
    let serves_as = |role| {
        move |it: &&MemberSummary| {
            it.status.role == Some(role) && it.status.state == MemberState::Ready
        }
    };
    let replicas = shard.members.iter().filter(is_meant).filter(serves_as(Role::Replica));
    let why = match (
        shard.members.iter().find(serves_as(Role::Master)),
        replicas.min_by_key(|it| it.lag_bytes),
    ) {
        (Some(_), Some(successor)) => return Ok((shard.index, successor)),
        (None, _) => {
            format!("shard {} has no master to hand over; its replicas elect one", shard.index)
        }
        (_, None) => match to {
            Some(name) => format!("{name} is not a synced replica"),
            None => format!("shard {} has no synced replica", shard.index),
        },
    };
    Err(Error::Unsettled(why))
}
