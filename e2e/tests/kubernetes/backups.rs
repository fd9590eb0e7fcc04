//! Backups, and new clusters that start from one or from a running Redis.

use crate::harness::{Application, Demo, Namespace, until, until_eq};

const STORE: &str = "
{apiVersion: v1, kind: Secret, metadata: {name: s3},
 stringData: {AWS_ACCESS_KEY_ID: test-id, AWS_SECRET_ACCESS_KEY: test-key}}
---
{apiVersion: v1, kind: Service, metadata: {name: s3}, spec: {selector: {app: s3}, ports: [{port: 9000}]}}
---
apiVersion: v1
kind: Pod
metadata: {name: s3, labels: {app: s3}}
spec:
  terminationGracePeriodSeconds: 1
  securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
  volumes: [{name: data, emptyDir: {}}]
  containers:
    - name: s3
      image: rclone:test
      command: [sh, -c, 'mkdir /data/safe && exec rclone serve s3 /data --addr :9000 --auth-key test-id,test-key']
      env: [{name: HOME, value: /data}]
      volumeMounts: [{name: data, mountPath: /data}]
      readinessProbe: {tcpSocket: {port: 9000}, periodSeconds: 1}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
";
const S3: &str = "s3: {bucket: safe, endpoint: 'http://s3:9000', secretName: s3}";
const CLAIM: &str = "
{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: safe},
 spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 100Mi}}}}
";

fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "{{apiVersion: slotwise.dev/v1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}"
    )
}

fn request(demo: &Demo, name: &str) {
    demo.apply(&manifest("RedisClusterBackup", name, "cluster: demo")).success();
}

/// Returns its message.
#[track_caller]
fn expect_end(demo: &Demo, name: &str, phase: &str) -> String {
    let field = |path| demo.get(&format!("rclb/{name}"), path);
    until("the backup ends", || !field(".status.conditions[*].type").is_empty());
    let message = field(".status.message");
    assert_eq!(field(".status.phase"), phase, "{message}");
    message
}

fn create_copy(demo: &Demo, spec: &str) {
    demo.apply(&manifest("RedisCluster", "copy", spec)).success();
}

/// Its data must be whole as soon as it is Ready.
#[track_caller]
fn assert_copied(demo: &mut Demo) {
    until_eq(|| demo.get("rcl/copy", ".status.phase"), "Ready");
    demo.client.order("same copy:6379");
}

#[test]
fn backups_that_are_cut_short_fail_and_the_next_restores_into_more_masters() {
    let spec = format!("masters: 3, backup: {{destination: {{{S3}}}}}");
    let mut demo = Demo::start(Namespace::shared(), &spec);
    demo.client.order("sample");
    // The store's Service leads nowhere until its pod is there.
    demo.apply(STORE.rsplit_once("---").unwrap().0).success();
    request(&demo, "unreachable");
    assert!(expect_end(&demo, "unreachable", "Failed").contains("s3"));
    demo.expect_condition("BackedUp", "BackupFailed");
    demo.apply(STORE).success();
    demo.kubectl("wait --for=condition=Ready --timeout=80s pod/s3");

    // The nodes keep it waiting for their snapshots, and it keeps the slots where they are.
    demo.edit("config: {repl-diskless-sync-delay: 600}");
    demo.assert_healthy();
    request(&demo, "killed");
    until_eq(|| demo.get("rclb/killed", ".status.message"), "saving");
    demo.kubectl("delete pods -l slotwise.dev/transfer-for=demo --force --grace-period=0");
    expect_end(&demo, "killed", "Failed");
    demo.edit("config: null");
    demo.assert_healthy();

    request(&demo, "under-load");
    demo.kubectl("wait --for=condition=Complete --timeout=80s rclb/under-load");
    demo.expect_condition("BackedUp", "BackupComplete");
    demo.assert_intact();
    demo.client.stop();
    request(&demo, "at-rest");
    expect_end(&demo, "at-rest", "Complete");

    let from = |backup| {
        let path = demo.get(&format!("rclb/{backup}"), ".status.path");
        (format!("bootstrap: {{backup: {{{S3}, path: '{path}'}}}}"), path)
    };
    let ((damaged, path), (whole, _)) = (from("under-load"), from("at-rest"));
    demo.kubectl(&format!(
        "exec s3 -- dd if=/dev/zero of=/data/safe/{path}/shard-1.rdb seek=1 count=1 conv=notrunc"
    ));
    let spec = "masters: 5, replicasPerMaster: 0, config: {appendonly: yes}";
    create_copy(&demo, &format!("{spec}, {damaged}"));
    until_eq(|| demo.get("rcl/copy", ".status.bootstrap.state"), "Failed");
    assert!(demo.get("rcl/copy", ".status.message").contains("shard-1.rdb"));
    create_copy(&demo, &format!("{spec}, {whole}"));
    assert_copied(&mut demo);
    until("the pods are gone", || demo.names("pods -l slotwise.dev/transfer-for").is_empty());
}

#[test]
fn a_schedule_keeps_the_newest_backups_on_a_volume() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 1");
    demo.apply(CLAIM).success();
    demo.edit("backup: {destination: {claimName: safe}}");
    request(&demo, "first");
    expect_end(&demo, "first", "Complete");
    demo.assert_intact();
    demo.client.stop();
    demo.edit("backup: {schedule: '* * * * *', keep: 1}");
    until("a scheduled backup is complete", || {
        demo.get("rclb", "..phase").matches("Complete").count() > 1
    });
    demo.edit("backup: {schedule: null}");

    let from =
        |path| format!("masters: 1, bootstrap: {{backup: {{claimName: safe, path: '{path}'}}}}");
    create_copy(&demo, &from(demo.get("rclb/first", ".status.path")));
    until_eq(|| demo.get("rcl/copy", ".status.bootstrap.state"), "Failed");
    create_copy(&demo, &from(format!("{}/demo", demo.name)));
    assert_copied(&mut demo);

    let refusal =
        demo.patch("rcl/demo", "spec: {bootstrap: {source: {address: 'copy:6379'}}}").failure();
    assert!(refusal.contains("bootstrap cannot be added"), "{refusal}");
    demo.apply(&manifest("RedisClusterBackup", "orphan", "cluster: absent")).success();
    until_eq(
        || demo.get("rclb/orphan", ".status.message"),
        "there is no RedisCluster named absent",
    );
}

#[test]
fn clusters_with_passwords_and_tls_are_backed_up_and_restored() {
    let spec = "masters: 2, replicasPerMaster: 0, auth: {}, tls: {}";
    let destination = "backup: {destination: {claimName: safe}}";
    let demo = Demo::create(Namespace::shared(), &format!("{spec}, {destination}"));
    demo.apply(CLAIM).success();
    demo.wait_until_ready();
    let mut app = Application::start(&demo, "default", &demo.secret("demo-password", "password"));
    request(&demo, "secured");
    let saved = expect_end(&demo, "secured", "Complete");
    app.assert_undisturbed();

    let path = demo.get("rclb/secured", ".status.path");
    create_copy(
        &demo,
        &format!("{spec}, bootstrap: {{backup: {{claimName: safe, path: '{path}'}}}}"),
    );
    until_eq(|| demo.get("rcl/copy", ".status.phase"), "Ready");
    let restored = demo.get("rcl/copy", ".status.bootstrap.message");
    assert_ne!(saved, "saved 0 keys");
    assert_eq!(restored, saved.replace("saved", "brought in"));
}

#[test]
fn a_live_redis_cluster_is_imported_into_more_masters() {
    let mut demo =
        Demo::start(Namespace::shared(), "masters: 3, replicasPerMaster: 0, engine: redis");
    demo.client.order("sample");
    create_copy(
        &demo,
        "masters: 4, replicasPerMaster: 0, bootstrap: {source: {address: 'demo:6379'}}",
    );
    until_eq(|| demo.get("rcl/copy", ".status.bootstrap.state"), "Following");
    assert_eq!(demo.call("demo-0-0", "CLIENT KILL TYPE replica"), "1");
    demo.assert_intact();
    until("the lag is shown", || !demo.get("rcl/copy", ".status.bootstrap.lagBytes").is_empty());
    assert_eq!(demo.get("rcl/copy", ".status.phase"), "Creating");
    assert!(!demo.names("services").contains(&"copy".to_owned()));

    demo.client.stop();
    demo.patch("rcl/copy", "spec: {bootstrap: {source: {cutover: true}}}").success();
    assert_copied(&mut demo);
}
