//! Passwords, users and the NetworkPolicy.

use serde_json::{Value, json};

use crate::harness::{Application, Demo, Namespace, OPERATOR, kubectl, until};

/// It would be three rules, if it were not kept a value.
const AWKWARD: &str = "open\" nopass 'sesame";

pub fn set_password(namespace: &Namespace, secret: &str, password: &str) {
    namespace.put_secret(secret, json!({"password": password}));
}

pub fn user(rules: &str) -> String {
    format!("users: [{{name: app, secretName: app, rules: '{rules}'}}]")
}

#[track_caller]
pub fn assert_kept_secret(demo: &Demo, passwords: &[&str]) {
    let shown = [
        demo.kubectl("get rcl,pods,statefulsets,configmaps,events -o yaml"),
        demo.kubectl("logs -l slotwise.dev/cluster --tail=-1"),
        kubectl(&format!("{OPERATOR} logs -l app.kubernetes.io/name=slotwise --tail=-1")),
    ];
    let own = demo.secret("demo-nodes-accounts", "operator-password");
    for secret in passwords.iter().chain(&[own.as_str(), "PRIVATE KEY"]) {
        assert!(shown.iter().all(|text| !text.contains(secret)), "{secret} is shown");
    }
}

#[test]
fn auth_is_switched_on_and_off_and_the_default_user_disabled_on_a_live_cluster() {
    let demo = Demo::create(Namespace::shared(), "masters: 1");
    // An open default user takes any password, so a client can have its own beforehand.
    let mut app = Application::start(&demo, "default", AWKWARD);
    demo.edit("auth: {secretName: mine}");
    assert_eq!(demo.expect("SecretInvalid"), "spec.auth: Secret mine does not exist");
    set_password(&demo, "mine", AWKWARD);
    app.assert_intact();
    assert!(app.cli(&[], "GET a").starts_with("NOAUTH"));
    assert!(app.cli(&[], "AUTH open").starts_with("WRONGPASS"));

    let pods = demo.uids();
    set_password(&demo, "app", "barley");
    demo.edit(&user("~app:* +frobnicate"));
    assert!(demo.expect("RulesRefused").starts_with("spec.users[0].rules: ERR"));
    let refusal = demo.patch("rcl/demo", &format!("spec: {{{}}}", user("+get nopass"))).failure();
    assert!(refusal.contains("spec.users[0].rules"), "{refusal}");
    demo.edit(&user("~app:* +@all -@dangerous"));
    demo.wait_until_ready();
    app.log_in("app", "barley");
    demo.edit("auth: {defaultUser: Disabled}, masters: 2");
    app.assert_undisturbed();
    assert!(app.cli(&["-a", AWKWARD], "PING").contains("WRONGPASS"));
    for denied in ["FLUSHALL", "GET other"] {
        assert!(app.cli(&["--user", "app", "-a", "barley"], denied).starts_with("NOPERM"));
    }

    demo.kubectl("delete secret/demo-nodes-accounts");
    until("it is made anew", || demo.names("secrets").contains(&"demo-nodes-accounts".into()));
    demo.edit("auth: null");
    app.assert_undisturbed();
    assert_eq!(app.cli(&[], "SET a 1"), "OK");
    assert_eq!(demo.uids()[..2], pods);
    assert_kept_secret(&demo, &["sesame", "barley"]);
}

#[test]
fn an_operator_that_is_locked_out_says_so_and_goes_on_once_it_is_let_in() {
    let namespace = Namespace::shared();
    set_password(&namespace, "app", "barley");
    let access = format!("auth: {{defaultUser: Disabled}}, {}", user("~* &* +@all"));
    let demo = Demo::create(namespace, &format!("masters: 1, replicasPerMaster: 0, {access}"));
    let mut app = Application::start(&demo, "app", "barley");
    let node = ["--user", "app", "-a", "barley", "-h", "demo-0-0.demo-nodes"];
    assert_eq!(app.cli(&node, "ACL DELUSER slotwise-operator"), "1");
    assert!(demo.expect("LockedOut").starts_with("demo-0-0 "));

    let password = demo.secret("demo-nodes-accounts", "operator-password");
    let account = format!("ACL SETUSER slotwise-operator on >{password} ~* &* +@all");
    assert_eq!(app.cli(&node, &account), "OK");
    app.assert_undisturbed();
    assert_eq!(demo.of_pods("..restartCount"), ["0"]);
}

#[test]
fn the_network_policy_lets_only_members_reach_the_bus() {
    let spec = "masters: 1, networkPolicy: true";
    let mut demo = Demo::start(Namespace::shared(), spec);
    // As a Job of the cluster's might be.
    demo.kubectl("label pod/client slotwise.dev/cluster=demo");
    let policy: Value =
        serde_json::from_str(&demo.get("networkpolicy/demo-nodes", ".spec")).unwrap();
    let selected = |selector: &Value| {
        let labels = selector["matchLabels"].as_object().unwrap().iter();
        let mut terms =
            Vec::from_iter(labels.map(|(key, it)| format!("{key}={}", it.as_str().unwrap())));
        for expression in selector["matchExpressions"].as_array().unwrap() {
            assert_eq!(expression["operator"], "Exists");
            terms.push(expression["key"].as_str().unwrap().into());
        }
        demo.names(&format!("pods -l {}", terms.join(",")))
    };
    let sources = |name: &str| {
        let port =
            demo.get("pod/demo-0-0", &format!(r#"..ports[?(@.name=="{name}")].containerPort"#));
        let port = port.parse().ok();
        let covers = |it: &Value| {
            let range = it["port"].as_u64()..=it["endPort"].as_u64().or(it["port"].as_u64());
            it["protocol"] == "TCP" && range.contains(&port)
        };
        let rules = policy["ingress"].as_array().unwrap().iter();
        let open = rules.filter(|rule| rule["ports"].as_array().unwrap().iter().any(covers));
        Vec::from_iter(open.map(|rule| rule["from"].clone()))
    };
    assert_eq!(selected(&policy["podSelector"]), ["demo-0-0", "demo-0-1"]);
    assert_eq!(sources("bus"), [json!([{"podSelector": policy["podSelector"]}])]);
    assert_eq!(sources("redis"), [Value::Null], "anyone");

    demo.edit("networkPolicy: false");
    until("the policy is gone", || demo.names("networkpolicies").is_empty());
    demo.assert_intact();
}
