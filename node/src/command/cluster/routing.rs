//! Finds a command's slot and asks the cluster whether it runs here.

use smallvec::SmallVec;

use crate::cluster::{Cluster, KeyPresence, Redirect, RouteRequest, SlotAccess};
use crate::command::prelude::*;
use crate::command::table::{Flags, KeyFlags};
use crate::command::{Client, ClientFlags, ClientKind, Origin};
use crate::slot::Slot;

type Keys<'a> = SmallVec<[&'a [u8]; 8]>;

impl From<Redirect> for Error {
    fn from(redirect: Redirect) -> Error {
        Error::new(redirect.to_string())
    }
}

impl Context<'_> {
    /// `flags` are the command's, with those of what it is about to run.
    #[inline]
    pub(in crate::command) fn route(&self, args: &Args, flags: Flags) -> Result {
        let Some(membership) = &self.node.cluster else { return Ok(()) };
        match self.first_key {
            Some((_, at)) if self.command.has_one_key && membership.protocol.serves(at.slot) => {
                Ok(())
            }
            _ => self.route_in_full(&membership.protocol, args, flags),
        }
    }

    /// Checks a command that a script calls, and returns its slot if it has one.
    pub fn route_in_script(&self, command: &Command, args: &Args) -> Result<Option<Slot>> {
        let Some(membership) = &self.node.cluster else { return Ok(None) };
        if self.client().kind == ClientKind::Master {
            return Ok(None);
        }
        let keys = keys_of(command, args).collect::<Keys>();
        let routed = self.route_keys(&membership.protocol, command, command.flags, &keys);
        let routed = routed.and_then(|slot| match slot {
            // It has not declared the key, or it would have waited for the flip and been moved.
            Some(slot) if self.node.is_slot_held(slot) => Err(Redirect::TryAgain),
            slot => Ok(slot),
        });
        routed.map_err(|redirect| match redirect {
            Redirect::DownForWrites => err!(
                "Script attempted to execute a write command while the cluster is down and readonly"
            ),
            Redirect::Down => {
                err!("Script attempted to execute a command while the cluster is down")
            }
            _ => err!("Script attempted to access a non local key in a cluster node"),
        })
    }

    fn route_in_full(&self, cluster: &Cluster, args: &Args, flags: Flags) -> Result {
        match &self.client().transaction {
            Some(transaction) if self.command.name == "exec" => {
                let queue: Vec<_> = transaction
                    .queue
                    .iter()
                    .map(|(command, args)| (*command, args.borrow()))
                    .collect();
                let keys: Keys =
                    queue.iter().flat_map(|(command, args)| keys_of(command, args)).collect();
                self.route_keys(cluster, self.command, flags, &keys)?;
            }
            _ if self.command.key_specs.is_empty() => {}
            _ => {
                let keys: Keys = keys_of(self.command, args).collect();
                self.route_keys(cluster, self.command, flags, &keys)?;
            }
        }
        Ok(())
    }

    fn route_keys(
        &self,
        cluster: &Cluster,
        command: &Command,
        flags: Flags,
        keys: &Args,
    ) -> std::result::Result<Option<Slot>, Redirect> {
        let Some((first, others)) = keys.split_first() else { return Ok(None) };
        let slot = Slot::of(first);
        if others.iter().any(|key| Slot::of(key) != slot) {
            return Err(cluster.refuse_cross_slot(slot));
        }
        if !cluster.serves(slot) {
            let mut request = request(self.client(), command, flags, slot);
            // A command that blocked in a slot being imported had asked when it first ran.
            request.asking |= self.origin == Origin::Wakeup;
            cluster.route(request, || self.presence(keys))?;
        }
        Ok(Some(slot))
    }

    fn presence(&self, keys: &Args) -> KeyPresence {
        match keys.iter().filter(|key| self.peek_entry(key).is_some()).count() {
            present if present == keys.len() => KeyPresence::All,
            1.. => KeyPresence::Some,
            0 if keys.iter().all(|key| *key == keys[0]) => KeyPresence::NotTheOne,
            0 => KeyPresence::NoneOfSeveral,
        }
    }
}

impl Client {
    /// Ends the effect of ASKING, which covers one command or one transaction.
    #[inline]
    pub(in crate::command) fn spend_asking(&mut self) {
        if self.flags.contains(ClientFlags::ASKING)
            && self.transaction.is_none()
            && self.last_command.is_none_or(|command| command.name != "asking")
        {
            self.flags.remove(ClientFlags::ASKING);
        }
    }
}

pub(super) fn request(
    client: &Client,
    command: &Command,
    flags: Flags,
    slot: Slot,
) -> RouteRequest {
    let access = if command.key_specs.iter().any(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        SlotAccess::Channel
    } else if command.name == "migrate" {
        SlotAccess::Migrate
    } else if flags.contains(Flags::WRITE) {
        SlotAccess::Write
    } else {
        SlotAccess::Read
    };
    RouteRequest {
        slot,
        access,
        asking: client.flags.contains(ClientFlags::ASKING) || flags.contains(Flags::ASKING),
        readonly: client.flags.contains(ClientFlags::READONLY),
        tls: client.is_tls(),
    }
}

fn keys_of<'a>(command: &Command, args: &Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    command.find_keys(args).into_iter().map(|(index, _)| args[index])
}

pub(super) fn asking(cx: &mut Context, _: &Args, out: &mut Reply) -> Result {
    set_flag(cx, ClientFlags::ASKING, true, out)
}

pub(super) fn readonly(cx: &mut Context, _: &Args, out: &mut Reply) -> Result {
    set_flag(cx, ClientFlags::READONLY, true, out)
}

pub(super) fn readwrite(cx: &mut Context, _: &Args, out: &mut Reply) -> Result {
    set_flag(cx, ClientFlags::READONLY, false, out)
}

fn set_flag(cx: &mut Context, flag: ClientFlags, value: bool, out: &mut Reply) -> Result {
    cx.cluster()?;
    cx.client_mut().flags.set(flag, value);
    out.ok();
    Ok(())
}
