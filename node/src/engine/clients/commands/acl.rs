//! AUTH and ACL.

use std::path::Path;

use crate::acl::{DEFAULT_USER, Selector};
use crate::command::table::Categories;
use crate::config::text;
use crate::engine::clients::auth::{category_names, check};
use crate::engine::prelude::*;
use crate::engine::{Node, table};

pub const AUTH: &[Command] = &[Command::new("auth", -2, auth, "Log in with a password.")
    .flags(FOR_ANYONE.union(flags!(FAST | NO_AUTH | ALLOW_BUSY)))
    .acl(acl!(CONNECTION))];

pub const COMMANDS: &[Command] = &[Command::container(
    "acl",
    "Manage users and what they may do.",
    &[
        Command::new("whoami", 2, whoami, "Get this connection's user.").flags(FOR_ANYONE),
        Command::new("cat", -2, categories, "List the categories, or the commands in one.")
            .flags(FOR_ANYONE),
        Command::new("genpass", -2, generate_password, "Make a password of 256 or some bits.")
            .flags(FOR_ANYONE),
        Command::new("setuser", -3, set_user, "Create a user, or apply rules to one.")
            .flags(FOR_ADMINS)
            .tips(ON_ALL_NODES),
        Command::new("getuser", 3, get_user, "Get a user's rules, by kind.").flags(FOR_ADMINS),
        Command::new("deluser", -3, delete_users, "Delete users and close their connections.")
            .flags(FOR_ADMINS)
            .tips(ON_ALL_NODES),
        Command::new("users", 2, users, "Name the users.").flags(FOR_ADMINS),
        Command::new("list", 2, list, "Get the users as an ACL file has them.").flags(FOR_ADMINS),
        Command::new("dryrun", -4, dry_run, "Say whether a user may run a command.")
            .flags(FOR_ADMINS),
        Command::new("log", -2, log, "Get the latest refusals, or RESET them.").flags(FOR_ADMINS),
        Command::new("load", 2, load, "Replace the users by those in the ACL file.")
            .flags(FOR_ADMINS),
        Command::new("save", 2, save, "Write the users to the ACL file.")
            .flags(FOR_ADMINS)
            .tips(ON_ALL_NODES),
        Command::HELP,
    ],
)];

fn auth(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    match args {
        [_, _] if cx.node.clients.accounts.users.default_user().takes_any_password() => {
            return Err(err!(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?"
            ));
        }
        [_, password] => cx.authenticate(DEFAULT_USER, password)?,
        [_, name, password] => cx.authenticate(name, password)?,
        _ => return Err(Error::SYNTAX),
    }
    out.ok();
    Ok(())
}

fn whoami(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.client().user.as_ref().map(|user| user.name()));
    Ok(())
}

fn categories(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    match args[2..] {
        [] => out.bulks(category_names(Categories::all())),
        [name] => {
            let category = table::category(name)
                .ok_or_else(|| err!("Unknown category '{:.128}'", lossy(name)))?;
            let members =
                table::all().iter().filter(|command| command.categories.contains(category));
            out.bulks(members.map(|command| command.full_name).collect::<Vec<_>>());
        }
        _ => return Err(Error::misused(args)),
    }
    Ok(())
}

fn generate_password(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    const MAX_BITS: i64 = 4096;
    let bits = match args[2..] {
        [] => 256,
        [bits] => int(bits)?,
        _ => return Err(Error::misused(args)),
    };
    if !(1..=MAX_BITS).contains(&bits) {
        return Err(err!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to {MAX_BITS}"
        ));
    }
    out.bulk(random_hex((bits as usize).div_ceil(4)));
    Ok(())
}

fn set_user(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let channels = cx.node.config.acl_pubsub_default;
    cx.node
        .clients
        .accounts
        .users
        .set(args[2], &args[3..], channels)
        .map_err(|error| err!("{error}"))?;
    cx.users_changed();
    out.ok();
    Ok(())
}

fn get_user(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let Some(user) = cx.node.clients.accounts.users.get(args[2]) else {
        out.null();
        return Ok(());
    };
    let (flags, selectors) = (user.flags(), user.selectors());
    out.map(6);
    out.bulk("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.bulk("passwords");
    out.bulks(user.password_hashes());
    write_selector(&selectors[0], out);
    out.bulk("selectors");
    out.array(selectors.len() - 1);
    for selector in &selectors[1..] {
        out.map(3);
        write_selector(selector, out);
    }
    Ok(())
}

/// Three pairs of a map.
fn write_selector(selector: &Selector, out: &mut Reply) {
    for (name, rules) in [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ] {
        out.bulk(name);
        out.bulk(rules.join(&b' '));
    }
}

fn delete_users(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if args[2..].contains(&DEFAULT_USER) {
        return Err(err!("The 'default' user cannot be removed"));
    }
    out.int(args[2..].iter().filter(|name| cx.node.clients.accounts.users.remove(name)).count());
    cx.users_changed();
    Ok(())
}

fn users(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.bulks(cx.node.clients.accounts.users.iter().map(|user| user.name()));
    Ok(())
}

fn list(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.bulks(cx.node.clients.accounts.users.iter().map(|user| user.line()));
    Ok(())
}

fn dry_run(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (name, args) = (args[2], &args[3..]);
    let user = cx.node.clients.accounts.users.get(name);
    let user = user.ok_or_else(|| err!("User '{}' not found", lossy(name)))?;
    let command = table::resolve(args[0], args.get(1).copied());
    let command = command.ok_or_else(|| err!("Command '{}' not found", lossy(args[0])))?;
    command.check_arity(args)?;
    match check(user, command, args) {
        Ok(()) => out.ok(),
        Err(refusal) => out.bulk(refusal.explain(user)),
    }
    Ok(())
}

fn log(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let count = match args[2..] {
        [] => 10,
        [word] if &*keyword(word) == "reset" => {
            cx.node.clients.accounts.log.clear();
            out.ok();
            return Ok(());
        }
        [count] => int(count)?.max(0) as usize,
        _ => return Err(Error::misused(args)),
    };
    let entries = cx.node.clients.accounts.log.entries().take(count);
    out.array(entries.len());
    for entry in entries {
        let incident = &entry.incident;
        out.map(10);
        out.bulk("count");
        out.int(entry.count);
        let (reason, origin) = (incident.reason.name(), incident.origin.name());
        ["reason", reason, "context", origin, "object"].into_iter().for_each(|word| out.bulk(word));
        out.bulk(&incident.object);
        out.bulk("username");
        out.bulk(&incident.username);
        out.bulk("age-seconds");
        out.double((cx.now_ms() - entry.updated_ms as i64) as f64 / 1000.0);
        out.bulk("client-info");
        out.bulk(&entry.client);
        for (name, number) in [
            ("entry-id", entry.id),
            ("timestamp-created", entry.created_ms),
            ("timestamp-last-updated", entry.updated_ms),
        ] {
            out.bulk(name);
            out.int(number);
        }
    }
    Ok(())
}

fn acl_file(node: &Node) -> Result<&Path> {
    node.config.aclfile.as_deref().ok_or_else(|| {
        err!(
            "This Redis instance is not configured to use an ACL file. Set aclfile, or keep the \
             users in the config file with CONFIG REWRITE."
        )
    })
}

fn load(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let (file, disk) = (acl_file(cx.node)?, cx.node.persistence.disk());
    let loaded = cx.node.clients.read_users(file, &cx.node.config, disk);
    cx.node.clients.accounts.users =
        loaded.map_err(|cause| err!("{cause}. The users are unchanged"))?;
    cx.users_changed();
    // Whoever has logged in by name does so again, as their password may be gone.
    let named =
        cx.node.clients.iter().filter(|(_, client)| {
            client.user.as_ref().is_some_and(|user| user.name() != DEFAULT_USER)
        });
    let named: Vec<_> = named.map(|(id, _)| id).collect();
    named.into_iter().for_each(|id| cx.close_client(id));
    out.ok();
    Ok(())
}

fn save(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let path = cx.node.config.dir.join(acl_file(cx.node)?);
    text::replace_file(&path, &cx.node.clients.accounts.users.to_file()).map_err(|cause| {
        err!("There was an error trying to save the ACLs to {}: {cause}", path.display())
    })?;
    out.ok();
    Ok(())
}

/// Digits that are fit for a secret.
fn random_hex(digits: usize) -> String {
    let mut bytes = vec![0; digits];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes.iter().map(|byte| char::from(b"0123456789abcdef"[usize::from(byte % 16)])).collect()
}
