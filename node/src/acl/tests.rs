use std::sync::LazyLock;

use proptest::prelude::*;

use super::*;
use crate::config::ChannelDefault;

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let rows = [
        ("get", "read"),
        ("set", "write"),
        ("select", "connection"),
        ("config", "slow"),
        ("config|get", "admin"),
        ("config|set", "admin"),
    ];
    Catalog(
        rows.map(|(name, one)| Listing { name: name.into(), categories: vec![one.into()] }).into(),
    )
});

fn with_user(rules: &str) -> Result<Users, Error> {
    let mut users = Users::new(&CATALOG);
    users.set(b"ann", &rules.split(' ').collect::<Vec<_>>(), ChannelDefault::None)?;
    Ok(users)
}

fn ann(rules: &str) -> User {
    User::clone(with_user(rules).unwrap().get(b"ann").unwrap())
}

fn request<'a>(name: &str, keys: &[(&'a str, KeyPermissions)]) -> Request<'a> {
    Request {
        command: CATALOG.0.iter().position(|listing| listing.name == name).unwrap(),
        first_argument: None,
        keys: keys.iter().map(|&(key, access)| (key.as_bytes(), access)).collect(),
        channels: Vec::new(),
    }
}

#[test]
fn a_later_command_rule_overrides_an_earlier_one() {
    let user = ann("+config|set +@read -config +CONFIG|GET");
    assert_eq!(user.check(&request("config|get", &[])), Ok(()));
    assert_eq!(user.check(&request("config|set", &[])), Err(Denial::Command));
    assert_eq!(
        user.selectors()[0].command_rules().join(&b' '),
        b"-@all +@read -config +config|get"
    );
}

#[test]
fn a_first_argument_opens_a_command_until_a_rule_covers_the_command() {
    let select = |db: &'static [u8]| Request { first_argument: Some(db), ..request("select", &[]) };
    assert_eq!(ann("+select|0").check(&select(b"0")), Ok(()));
    assert_eq!(ann("+select|0").check(&select(b"1")), Err(Denial::Command));
    assert_eq!(ann("+select|0 -@connection").check(&select(b"0")), Err(Denial::Command));
}

#[test]
fn one_selector_must_allow_the_whole_request() {
    let user = ann("(+set %R~in*) (+set %W~out*)");
    assert_eq!(user.check(&request("set", &[("out1", KeyPermissions::WRITE)])), Ok(()));
    assert_eq!(user.check(&request("set", &[("in1", KeyPermissions::empty())])), Ok(()));
    let both = request("set", &[("in1", KeyPermissions::READ), ("out1", KeyPermissions::WRITE)]);
    assert_eq!(user.check(&both), Err(Denial::Key(1)));
}

#[test]
fn a_channel_pattern_is_allowed_only_by_itself() {
    let user = ann("&news.*");
    assert!(user.may_listen_to(Channel::Name(b"news.art")));
    assert!(user.may_listen_to(Channel::Pattern(b"news.*")));
    assert!(!user.may_listen_to(Channel::Pattern(b"news.a*")));
}

#[test]
fn a_password_works_only_while_it_is_listed_and_the_user_is_on() {
    let user = ann("on >old >new <old");
    assert!(user.accepts(b"new") && !user.accepts(b"old") && !user.accepts(b""));
    assert!(!ann("off >new").accepts(b"new"));
    assert!(!ann("on nopass >new").accepts(b"other"));
}

#[test]
fn a_bad_rule_changes_nothing_and_its_error_holds_no_password() {
    let mut users = with_user("on").unwrap();
    let error = users.set(b"ann", &["+get", "<sesame"], ChannelDefault::None).unwrap_err();
    assert_eq!(error, Error::Rule { rule: "<...".into(), cause: RuleError::NoSuchPassword });
    assert!(**users.get(b"ann").unwrap() == ann("on"));
}

#[test]
fn a_file_names_its_bad_line_and_keeps_the_default_users_password() {
    let mut users = Users::new(&CATALOG);
    users.require_password(Some(b"secret"));
    let parse = |file: &str| users.parsed("users.acl", file.as_bytes(), ChannelDefault::None);
    let loaded = parse("\u{feff}# staff\r\nuser ann on\r\n").unwrap();
    assert!(loaded.get(b"ann").is_some() && !loaded.default_user().is_open());
    let error = parse("user ann\n\nuser ann").err().unwrap();
    assert_eq!(error.to_string(), "users.acl:3: Duplicate user 'ann' found");
}

#[test]
fn repeats_share_a_log_entry_for_a_minute() {
    let mut log = Log::default();
    for (object, now_ms) in [("a", 0), ("b", 1), ("a", 2), ("b", 70_000)] {
        let incident = Incident::new(Reason::Key, Origin::Connection, object.as_bytes(), b"ann");
        log.record(incident, String::new(), now_ms, 2);
    }
    let entries: Vec<_> = log.entries().map(|entry| (entry.id, entry.count)).collect();
    assert_eq!((entries, log.total(Reason::Key)), (vec![(2, 1), (0, 2)], 4));
}

proptest! {
    #[test]
    fn a_saved_user_reads_back_the_same(
        rules in prop::collection::vec(
            r"\(?([+-](@all|@admin|get|config|config\|get|select|select\|[0\n)])|(~|%R~|%W~|&)[*a)\x22\n]|resetkeys)\)?|on|nopass|>[a ]|reset",
            0..12,
        ),
    ) {
        let mut users = Users::new(&CATALOG);
        for rule in &rules {
            let _ = users.set(b"ann", &[rule], ChannelDefault::None);
        }
        let _ = users.set(b"bob", &rules, ChannelDefault::None);
        let read = users.parsed("saved", &users.to_file(), ChannelDefault::All).unwrap();
        prop_assert!(read.iter().eq(users.iter()), "{}", users.to_file().escape_ascii());
    }
}
