//! The web page, in a real browser.

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};
use slotwise_e2e::{Cluster, Engine, Port, cmd, eventually, http, key_slot, spawn};

use crate::browser::Browser;
use crate::project::{DASHBOARD, Project, manifest, slotwise};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

fn colour(browser: &Browser, slot: u16) -> Value {
    let (x, y) = (slot % 256, slot / 256);
    browser.evaluate(&format!(
        "[...document.querySelector('#map').getContext('2d').getImageData({x}, {y}, 1, 1).data]"
    ))
}

#[test]
fn the_page_follows_a_scale_out_and_a_failover() {
    let mut project = Project::ready(Engine::Node, 3, 1);
    let mut client = project.client();
    client
        .call_all((0..20_000).map(|n| cmd!["SET", format!("user:{n}"), vec![b'x'; 50 + n % 900]]));
    for (key, size) in [("feed:global", 3_000_000), ("{tenant:7}:log", 900_000), (MARKUP, 200_000)]
    {
        client.call(cmd!["SETRANGE", key, size, "x"]);
    }
    let mut heat_up = || {
        let key = |n: usize| match n % 8 {
            0..3 => "user:42".into(),
            3 => "user:7".into(),
            _ => format!("user:{}", fastrand::usize(..20_000)),
        };
        client.call_all((0..20_000).map(|n| cmd!["STRLEN", key(n)]));
    };
    let browser = Browser::open(&format!("http://127.0.0.1:{}", project.port(DASHBOARD)));
    browser.expect("#phase", "Ready");
    browser.expect("#totals", "20,003");
    browser.expect("#big", MARKUP);
    assert_eq!(browser.evaluate("document.images.length"), 0);
    assert_eq!(colour(&browser, 0), colour(&browser, 5461));
    assert_ne!(colour(&browser, 0), colour(&browser, 5462));

    browser.click("[value=bytes]");
    let hottest = colour(&browser, key_slot("feed:global"));
    assert_ne!(hottest, colour(&browser, key_slot("user:42")));
    browser.photograph("size");
    browser.click("[value=heat]");
    eventually("the busiest slot is the hottest", || {
        heat_up();
        colour(&browser, key_slot("user:42")) == hottest
    });
    browser.expect("#hot", "user:42");
    browser.photograph("heat");
    browser.click("[value=owner]");

    let slowly = |masters, limit| {
        format!("{}    cluster-slot-migration-rate-limit: {limit}\n", manifest(masters, 1))
    };
    project.edit(slowly(4, 20_000));
    browser.expect("#phase", "Scaling");
    browser.expect("#moves", "slots from demo-0-0 to demo-3-0, ");
    eventually("the bar advances", || {
        heat_up();
        browser.evaluate("document.querySelector('progress')?.position > 0") == true
    });
    browser.photograph("scaling");
    project.edit(slowly(4, 0));
    project.expect_ready(4, 1);
    browser.expect("#events", "slots moved to shard 3");
    browser.expect("#phase", "Ready");
    assert_eq!(colour(&browser, 5461), colour(&browser, 16383));

    let master = project.pid(0);
    project.while_frozen(|| {
        kill_process(master, Signal::KILL).unwrap();
        eventually("the replica takes over", || project.node(1).info("role") == "master");
    });
    browser.expect("#events", "demo-0-1 took over as master");
    browser.photograph("failover");
    browser.expect(".member.replica .name", "demo-0-0");
    assert_eq!(browser.complaints(), json!([]));

    assert!(project.stop(Signal::TERM));
    browser.expect("#phase", "Unreachable");
}

#[test]
fn it_shows_a_redis_cluster_and_its_failure_and_serves_only_reads_by_a_local_name() {
    let (mut cluster, port) = (Cluster::start(Engine::Redis, 3, 0, ""), Port::reserve());
    let words = format!("dashboard --cluster {} --port {}", cluster[0].address(), port.number());
    struct Running(std::process::Child);
    impl Drop for Running {
        fn drop(&mut self) {
            _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
    let _dashboard = Running(spawn(&mut slotwise(&words)));
    let status = |host, request| http(port.number(), host, request, "").map_or(0, |it| it.0);
    eventually("it listens", || status("localhost", "GET /state") == 200);
    assert_eq!(
        [status("localhost", "POST /state"), status("example.test", "GET /state")],
        [405, 403]
    );

    let browser = Browser::open(&format!("http://127.0.0.1:{}", port.number()));
    browser.expect("#phase", "Ready");
    cluster.servers[0].kill();
    browser.expect("#events", &format!("{} is flagged FAIL", cluster[0].address()));
    browser.expect("#legend", "Not served");
    browser.photograph("failed");
}
