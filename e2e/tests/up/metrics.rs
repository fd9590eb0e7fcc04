//! The metrics, the alert rules and the Grafana dashboard, as Prometheus's promtool judges them.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use slotwise_e2e::{Cluster, Engine, Port, Server, http, installed, run, spawn};

use crate::project::{DASHBOARD, Project};

const RULES: &str = include_str!("../../../charts/slotwise/files/rules.yaml");
const GRAFANA: &str = include_str!("../../../charts/slotwise/files/dashboard.json");

fn promtool(words: &str) -> Command {
    let mut command = Command::new(installed("prometheus/promtool"));
    command.current_dir(env!("CARGO_MANIFEST_DIR")).args(words.split(' '));
    command
}

fn scrape(port: u16, project: &Project) -> String {
    let (status, page) = http(port, "localhost", "GET /metrics", "").unwrap();
    assert_eq!(status, 200);
    fs::write(project.path("page"), &page).unwrap();
    let mut check = promtool("check metrics");
    check.stdin(File::open(project.path("page")).unwrap()).stderr(Stdio::piped());
    let verdict = spawn(&mut check).wait_with_output().unwrap();
    assert!(verdict.status.success(), "{}\n{page}", String::from_utf8_lossy(&verdict.stderr));
    page
}

fn queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(GRAFANA).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    panels
        .map(|it| it["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "1m"))
        .collect()
}

#[test]
fn nodes_and_the_operator_give_valid_metrics_and_all_that_the_rules_and_panels_use() {
    let (project, ports) = (Project::ready(Engine::Node, 1, 1), Port::reserve_run(2));
    let port = |index| ports.number() + index;
    let mut cluster = Cluster::start(Engine::Node, 1, 0, &format!("--metrics-port {}", port(0)));
    let replica = Server::node(&format!("--cluster-enabled yes --metrics-port {}", port(1)));
    replica.client().ok(format!(
        "CLUSTER MEET 127.0.0.1 {} {}",
        cluster[0].port(),
        cluster[0].bus_port()
    ));
    cluster.servers.push(replica);
    cluster.wait_until_settled();
    cluster.replicate(1, 0);
    cluster[0].client().pipeline([
        "SET a 1",
        "LPOP a",
        "EVAL \"return redis.error_reply('Q\\\"\\\\\\\\ x')\" 0",
    ]);

    let pages =
        [port(0), port(1), project.port(DASHBOARD)].map(|port| scrape(port, &project)).concat();
    for sample in [
        "redis_db_keys{db=\"db0\"} 1\n",
        "redis_commands_total{cmd=\"set\"} 1\n",
        "redis_errors_total{err=\"WRONGTYPE\"} 1\n",
        "slotwise_slots_owned 16384\n",
        "slotwise_cluster_ready_members{namespace=\"\",rediscluster=\"demo\"} 2\n",
    ] {
        assert!(pages.contains(sample), "{sample} is not in\n{pages}");
    }
    let used = queries().join(" ") + RULES;
    let words = used.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in words.filter(|it| it.starts_with("redis_") || it.starts_with("slotwise_")) {
        assert!(pages.contains(&format!("# TYPE {name} ")), "nothing gives {name}");
    }
    assert_eq!(http(port(0), "localhost", "GET /other", "").unwrap().0, 404);
}

#[test]
fn the_rules_fire_when_they_should_and_the_panels_queries_parse() {
    run(&mut promtool("check rules ../charts/slotwise/files/rules.yaml")).success();
    run(&mut promtool("test rules tests/up/alerts.yaml")).success();

    let rules = queries()
        .into_iter()
        .zip(0..)
        .map(|(expr, n)| json!({"record": format!("panel:{n}"), "expr": expr}));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        json!({"groups": [{"name": "panels", "rules": Vec::from_iter(rules)}]}).to_string(),
    )
    .unwrap();
    run(promtool("check rules").arg(file.path())).success();
}
