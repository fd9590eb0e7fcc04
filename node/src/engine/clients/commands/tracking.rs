//! CLIENT TRACKING and the subcommands that go with it.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use super::client::is_on;
use crate::engine::Node;
use crate::engine::clients::ClientId;
use crate::engine::clients::tracking::{Key, Mode, Tracker, redirect_number};
use crate::engine::prelude::*;

const ONCE_DISABLED: &str =
    "before disabling tracking for this client, and then re-enabling it with a different mode.";

#[derive(Default)]
struct TrackingOptions<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> TrackingOptions<'a> {
    fn parse(node: &Node, args: &'a Args) -> Result<TrackingOptions<'a>> {
        let (mut wanted, mut options) = (TrackingOptions::default(), Options::new(args));
        while let Some(option) = options.keyword() {
            match &*option {
                "redirect" => {
                    let number = options.value()?;
                    if wanted.redirect.is_some() {
                        return Err(err!("A client can only redirect to a single other client"));
                    }
                    let absent = || err!("The client ID you want redirect to does not exist");
                    wanted.redirect = Some(node.clients.find(int(number)?).ok_or_else(absent)?);
                }
                "prefix" => wanted.prefixes.push(options.value()?),
                "bcast" => wanted.broadcast = true,
                "optin" => wanted.opt_in = true,
                "optout" => wanted.opt_out = true,
                "noloop" => wanted.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(wanted)
    }

    fn mode(&self, old: Option<Mode>) -> Result<Mode> {
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(err!("PREFIX option requires BCAST mode to be enabled"));
        }
        if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) {
            return Err(err!("You can't switch BCAST mode on/off {ONCE_DISABLED}"));
        }
        match (self.broadcast, self.opt_in, self.opt_out, old) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(err!("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(err!("You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(err!("You can't switch OPTIN/OPTOUT mode {ONCE_DISABLED}"))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    /// No prefix of a client may begin with another, or it would hear of some keys twice.
    fn new_prefixes(&self, old: Option<&Tracker>) -> Result<BTreeSet<Key>> {
        if self.broadcast && self.prefixes.is_empty() {
            return Ok([Key::default()].into());
        }
        let overlap = |first: &[u8], kind, second: &[u8]| {
            err!(
                "Prefix '{}' overlaps with {kind} prefix '{}'. Prefixes for a single client must \
                 not overlap.",
                lossy(first),
                lossy(second),
            )
        };
        let mut new = BTreeSet::new();
        for &prefix in &self.prefixes {
            if let Some(existing) = old.and_then(|old| overlapping(&old.prefixes, prefix)) {
                return Err(overlap(prefix, "an existing", existing));
            }
            if let Some(earlier) = overlapping(&new, prefix) {
                return Err(overlap(earlier, "another provided", prefix));
            }
            new.insert(prefix.into());
        }
        Ok(new)
    }
}

/// Among prefixes that do not overlap each other, only a neighbour in order can overlap a new one.
fn overlapping<'a>(prefixes: &'a BTreeSet<Key>, new: &[u8]) -> Option<&'a Key> {
    let before = prefixes.range::<[u8], _>((Unbounded, Included(new))).next_back();
    let after = prefixes.range::<[u8], _>((Included(new), Unbounded)).next();
    before.filter(|before| new.starts_with(before)).or(after.filter(|after| after.starts_with(new)))
}

pub fn tracking(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let wanted = TrackingOptions::parse(cx.node, &args[3..])?;
    if is_on(args[2])? {
        let old = cx.node.clients.tracking.trackers.get(&cx.client);
        let tracker = Tracker {
            mode: wanted.mode(old.map(|old| old.mode))?,
            prefixes: wanted.new_prefixes(old)?,
            redirect: wanted.redirect,
            no_loop: wanted.no_loop,
            ..Tracker::default()
        };
        cx.node.clients.tracking.start(cx.client, tracker);
    } else {
        cx.node.clients.tracking.stop(cx.client);
    }
    out.ok();
    Ok(())
}

pub fn caching(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let tracker = cx.node.clients.tracking.trackers.get_mut(&cx.client).ok_or_else(|| {
        err!(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
             OPTOUT mode enabled"
        )
    })?;
    let (answer, mode, mode_name) = match &*keyword(args[2]) {
        "yes" => ("YES", Mode::OptIn, "OPTIN"),
        "no" => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracker.mode != mode {
        return Err(err!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode_name} mode."
        ));
    }
    tracker.excepted = true;
    out.ok();
    Ok(())
}

pub fn get_redirect(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(redirect_number(cx.node.clients.tracking.trackers.get(&cx.client)));
    Ok(())
}

pub fn tracking_info(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let tracker = cx.node.clients.tracking.trackers.get(&cx.client);
    let flags = tracker.map_or(vec!["off"], |tracker| {
        let flags = [
            ("on", true),
            ("bcast", tracker.mode == Mode::Broadcast),
            ("optin", tracker.mode == Mode::OptIn),
            ("caching-yes", tracker.mode == Mode::OptIn && tracker.excepted),
            ("optout", tracker.mode == Mode::OptOut),
            ("caching-no", tracker.mode == Mode::OptOut && tracker.excepted),
            ("noloop", tracker.no_loop),
            ("broken_redirect", tracker.redirect_is_broken),
        ];
        flags.into_iter().filter_map(|(flag, holds)| holds.then_some(flag)).collect()
    });
    out.map(3);
    out.bulk("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.bulk("redirect");
    out.int(redirect_number(tracker));
    out.bulk("prefixes");
    out.bulks(tracker.iter().flat_map(|tracker| &tracker.prefixes).collect::<Vec<_>>());
    Ok(())
}
