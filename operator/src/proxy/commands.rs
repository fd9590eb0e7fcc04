//! The commands that the proxy answers itself, as a single server would.

use std::io::Write;
use std::rc::Rc;

use super::merge::{bulk, error, integer};
use super::pool::{Identity, Pool};
use super::request::Request;
use super::scan::Cursor;
use super::session::ClientSession;
use super::subscriptions::{SubscriptionKind, Subscriptions};
use super::table::CommandInfo;
use super::transaction::{Route, Transaction};
use crate::client::resp::frame::{content, elements};
use crate::client::resp::{digits, encode, number};

const OK: &[u8] = b"+OK\r\n";

type LocalReply = Result<Vec<u8>, Vec<u8>>;

impl ClientSession {
    pub async fn answer_own(
        &mut self,
        request: Request<'_>,
        name: &str,
        command: &CommandInfo,
    ) -> Vec<u8> {
        let args = &Vec::from_iter(request.words().skip(1))[..];
        let (proxy, pool) = (self.proxy.clone(), self.own.clone());
        let memory = self.buffers.memory.clone();
        let route = Route { cluster: &proxy.cluster, pool: &pool, memory: &memory };
        let _busy = proxy.busy.clone();
        let answer = match (name, args) {
            ("ping", [] | [_]) => Ok(self.pong(args.first().copied())),
            ("select", [b"0"]) => Ok(OK.into()),
            ("select", _) => Err(error("ERR a cluster has only database 0")),
            ("info", _) => Ok(self.info()),
            ("client", _) => self.client(args),
            ("scan", _) => self.scan(args, command).await,
            ("auth", [_] | [_, _]) => {
                let login = args.iter().map(|arg| arg.to_vec()).collect();
                self.log_in(Identity { login, ..pool.identity.clone() }).await.map(|()| OK.into())
            }
            ("hello", _) => self.hello(args).await,
            ("quit", _) => {
                self.is_closing = true;
                Ok(OK.into())
            }
            ("reset", _) => {
                (self.shared, self.own, self.name) = Default::default();
                (self.transaction, self.watch, self.subscriptions) = Default::default();
                self.shared = proxy.pools.admit(&proxy.cluster, Identity::default()).await.ok();
                Ok(b"+RESET\r\n".into())
            }
            ("multi" | "watch", _) if self.transaction.is_some() => {
                Err(error(&format!("ERR {} inside MULTI is not allowed", name.to_uppercase())))
            }
            ("multi", _) => {
                self.transaction = Some(Transaction::new(self.watch.as_ref()));
                Ok(OK.into())
            }
            ("exec", _) if let Some(transaction) = self.transaction.take() => {
                Ok(transaction.execute(self.watch.take(), route).await)
            }
            ("exec" | "discard", _) if self.transaction.is_none() => {
                Err(error(&format!("ERR {} without MULTI", name.to_uppercase())))
            }
            ("discard" | "unwatch", _) => {
                self.transaction = None;
                route.unwatch(self.watch.take()).await;
                Ok(OK.into())
            }
            ("watch", _) => Ok(route.watch(request, &mut self.watch).await),
            _ => self.change_subscriptions(name, args).await,
        };
        self.is_closing |= pool.is_denied.get() || self.batch.is_denied;
        answer.unwrap_or_else(|reply| reply)
    }

    pub async fn log_in(&mut self, identity: Identity) -> Result<(), Vec<u8>> {
        let is_new = identity != self.own.identity;
        if is_new && (self.watch.is_some() || self.subscriptions.is_some()) {
            return Err(error(
                "ERR the proxy cannot change the user or protocol of a WATCH or a subscription",
            ));
        }
        self.shared = Some(self.proxy.pools.admit(&self.proxy.cluster, identity.clone()).await?);
        if is_new {
            self.own = Rc::new(Pool::new(identity));
        }
        Ok(())
    }

    async fn hello(&mut self, args: &[&[u8]]) -> LocalReply {
        let (mut identity, mut name) = (self.own.identity.clone(), None);
        let mut options = args.get(1..).unwrap_or_default();
        identity.is_resp3 = match args.first().copied() {
            None => identity.is_resp3,
            Some(version @ (b"2" | b"3")) => version == b"3",
            Some(_) => return Err(error("NOPROTO unsupported protocol version")),
        };
        while let [option, rest @ ..] = options {
            options = match (&option.to_ascii_lowercase()[..], rest) {
                (b"auth", [user, password, rest @ ..]) => {
                    identity.login = vec![user.to_vec(), password.to_vec()];
                    rest
                }
                (b"setname", [given, rest @ ..]) => {
                    name = Some(given.to_vec());
                    rest
                }
                _ => return Err(error("ERR Syntax error in HELLO option")),
            };
        }
        let is_resp3 = identity.is_resp3;
        self.log_in(identity).await?;
        self.name = name.or(self.name.take());

        let mut out = Vec::from(if is_resp3 { &b"%7\r\n"[..] } else { b"*14\r\n" });
        let version = self.proxy.cluster.version.borrow();
        let texts = |words: &[&str], out: &mut Vec<u8>| {
            words.iter().for_each(|it| bulk(it.as_bytes(), out))
        };
        texts(&["server", "redis", "version", &version, "proto"], &mut out);
        integer(if is_resp3 { 3 } else { 2 }, &mut out);
        texts(&["id"], &mut out);
        integer(self.id as i64, &mut out);
        texts(&["mode", "standalone", "role", "master", "modules"], &mut out);
        out.extend_from_slice(b"*0\r\n");
        Ok(out)
    }

    fn pong(&self, text: Option<&[u8]>) -> Vec<u8> {
        let mut out = Vec::new();
        match text {
            _ if self.only_listens() => encode(&[b"pong", text.unwrap_or_default()], &mut out),
            Some(text) => bulk(text, &mut out),
            None => out.extend_from_slice(b"+PONG\r\n"),
        }
        out
    }

    /// The fields that client libraries check on connecting, and the proxy's own counters.
    fn info(&self) -> Vec<u8> {
        let proxy = &self.proxy;
        let text = format!(
            "# Server\r\nredis_version:{}\r\nredis_mode:standalone\r\nslotwise_proxy_version:{}\r\n\
             process_id:{}\r\n\r\n# Clients\r\nconnected_clients:{}\r\nmaxclients:{}\r\n\r\n\
             # Memory\r\nmem_clients_normal:{}\r\nmaxmemory_clients:{}\r\n\r\n\
             # Persistence\r\nloading:0\r\n\r\n\
             # Stats\r\ntotal_commands_processed:{}\r\nevicted_clients:{}\r\n\r\n\
             # Replication\r\nrole:master\r\n\r\n# Cluster\r\ncluster_enabled:0\r\nproxied_masters:{}\r\n",
            proxy.cluster.version.borrow(),
            env!("CARGO_PKG_VERSION"),
            std::process::id(),
            proxy.clients.count(),
            proxy.max_clients,
            proxy.memory_budget.total(),
            proxy.memory_budget.limit,
            proxy.commands.get(),
            proxy.memory_budget.evictions(),
            proxy.cluster.map.borrow().shards().len(),
        );
        let mut out = Vec::new();
        bulk(text.as_bytes(), &mut out);
        out
    }

    fn client(&mut self, args: &[&[u8]]) -> LocalReply {
        let mut out = Vec::new();
        match (&args[0].to_ascii_lowercase()[..], &self.name) {
            (b"id", _) => integer(self.id as i64, &mut out),
            (b"getname", Some(name)) => bulk(name, &mut out),
            (b"getname", None) => out.extend_from_slice(self.own.identity.nil()),
            (b"setname", _) => {
                self.name = Some(args[1].to_vec()).filter(|name| !name.is_empty());
                out.extend_from_slice(OK);
            }
            _ => out.extend_from_slice(OK),
        }
        Ok(out)
    }

    async fn scan(&mut self, args: &[&[u8]], command: &CommandInfo) -> LocalReply {
        let proxy = self.proxy.clone();
        let cluster = &proxy.cluster;
        let shards = cluster.shards().await?;
        let fingerprint = cluster.map.borrow().fingerprint;
        let given = number(args[0]).ok_or_else(|| error("ERR invalid cursor"))?;
        let Cursor { shard, within } = Cursor::read(given, fingerprint, shards.len());

        let (mut request, mut reply, within) = (Vec::new(), Vec::new(), digits(within));
        encode(&[&[b"SCAN", &within[..]], &args[1..]].concat(), &mut request);
        self.batch.push_to(&request, command, Some(shards[shard]));
        let pool = self.pool_for(&request);
        self.batch.run(cluster, &pool, &self.buffers.memory).await;
        self.batch.finish(&mut reply);
        let [within, keys] = Vec::from_iter(elements(&reply))[..] else { return Err(reply) };

        let next = match number(content(within)).unwrap_or(0) {
            0 if shard + 1 < shards.len() => Some(Cursor { shard: shard + 1, within: 0 }),
            0 => {
                cluster.refresh().await;
                (cluster.map.borrow().fingerprint != fingerprint).then(Cursor::default)
            }
            within => Some(Cursor { shard, within }),
        };
        let next = next.map_or(Some(0), |cursor| cursor.write(fingerprint));
        let next = next.ok_or_else(|| error("ERR a node's cursor is too large for the proxy"))?;
        let mut out = Vec::new();
        _ = write!(out, "*2\r\n");
        bulk(&digits(next), &mut out);
        out.extend_from_slice(keys);
        Ok(out)
    }

    async fn change_subscriptions(&mut self, verb: &str, names: &[&[u8]]) -> LocalReply {
        let kinds = [SubscriptionKind::Channel, SubscriptionKind::Pattern, SubscriptionKind::Shard];
        let kind = kinds.into_iter().find(|kind| kind.verbs().contains(&verb));
        let kind = kind.ok_or_else(|| error("ERR syntax error"))?;
        let new = || Subscriptions::new(self.own.identity.clone(), self.proxy.max_bytes);
        let mut all = self.subscriptions.take().unwrap_or_else(new);
        let reply = match verb == kind.verbs()[0] {
            true => all.subscribe(&self.proxy.cluster, kind, names).await,
            false => all.unsubscribe(kind, names).await,
        };
        self.is_closing |= all.is_denied;
        self.subscriptions = Some(all).filter(|all| !all.is_empty());
        Ok(reply)
    }
}
