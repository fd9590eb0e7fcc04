//! MONITOR.

use crate::command::Origin;
use crate::engine::clients::{ClientFlags, ClientKind};
use crate::engine::prelude::*;

pub const COMMANDS: &[Command] =
    &[Command::new("monitor", 1, monitor, "Watch every command as it runs.").flags(FOR_ADMINS)];

fn monitor(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    if cx.origin != Origin::Client || cx.client().kind != ClientKind::Normal {
        return Err(err!("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if cx.node.clients.monitors.insert(cx.client) {
        cx.client_mut().flags.insert(ClientFlags::MONITOR);
        out.ok();
    }
    Ok(())
}
