//! Decides what the keyring is to hold: the spec's accounts, and the passwords that they just had.
//!
//! What cannot be had, a password whose Secret is missing or rules that no node has accepted, stays
//! as it was. Nodes start from the keyring, and would not with a rule that they refuse.

use std::collections::BTreeMap;

use crate::model::access::{Access, Account, Entry, Keyring, OPERATOR, REPLICATION};
use crate::model::spec::{DEFAULT_USER, DefaultUser, Spec};

/// Also for a default user that is disabled: replicas that connected before there were accounts
/// are logged in as it.
const EVERYTHING: &str = "~* &* +@all";
const REPLICATING: &str = "+psync +sync +replconf +ping";
/// Of the operator's own accounts. It outlasts the time that a kubelet takes to update a file.
const OWN_OVERLAP_SECONDS: u64 = 600;

/// `None` if the cluster is to have none, or nothing says what the default user's password is.
///
/// The operator's own old passwords stay until every member is known to have the new ones.
pub fn revise(
    spec: &Spec,
    access: &Access,
    is_accepted: impl Fn(&str) -> bool,
    have_all_caught_up: bool,
) -> Option<Keyring> {
    let password = access.passwords.get(OPERATOR)?;
    let was = |name: &str| access.keyring.as_ref()?.accounts.get(name);
    let entry = |name: &str| match access.passwords.get(name) {
        Some(password) => Some(Entry::Hash(password.hash())),
        None => Some(was(name)?.entry.clone()),
    };
    let account = |name: &str, entry, rules: &str, overlap| {
        let retired = retired(was(name), &entry, overlap, access.now_seconds);
        (name.to_owned(), Account { entry, retired, rules: rules.to_owned() })
    };

    let default = match spec.auth.as_ref().map(|auth| auth.default_user) {
        None => Entry::Open,
        Some(DefaultUser::Enabled) => entry(DEFAULT_USER)?,
        Some(DefaultUser::Disabled) => Entry::Disabled,
    };
    let overlap = spec.overlap_seconds();
    let mut accounts = BTreeMap::from([account(DEFAULT_USER, default, EVERYTHING, overlap)]);
    accounts.extend(spec.users.iter().filter_map(|user| {
        let rules = if is_accepted(&user.rules) { &user.rules } else { &was(&user.name)?.rules };
        Some(account(&user.name, entry(&user.name)?, rules, overlap))
    }));

    // Whoever may use CONFIG GET can read this password, so it goes with each change of who may.
    let replication = password.derive(&serde_json::json!(accounts).to_string());
    let overlap = if have_all_caught_up { OWN_OVERLAP_SECONDS } else { u32::MAX.into() };
    for (name, password, rules) in
        [(OPERATOR, password, EVERYTHING), (REPLICATION, &replication, REPLICATING)]
    {
        accounts.extend([account(name, Entry::Hash(password.hash()), rules, overlap)]);
    }
    let earlier = access.keyring.iter().flat_map(|keyring| &keyring.operator);
    let earlier = earlier.filter(|it| accounts[OPERATOR].retired.contains_key(&it.hash()));
    let operator = [password].into_iter().chain(earlier).cloned().collect();
    Some(Keyring { operator, replication, accounts })
}

/// The overlap is counted anew each time, so shortening it also ends one that has begun.
fn retired(was: Option<&Account>, entry: &Entry, overlap: u64, now: u64) -> BTreeMap<String, u64> {
    let (Some(was), Entry::Hash(present)) = (was, entry) else { return BTreeMap::new() };
    let mut retired = was.retired.clone();
    if let Entry::Hash(last) = &was.entry {
        retired.insert(last.clone(), now);
    }
    retired.retain(|hash, since| hash != present && now < *since + overlap);
    retired
}
