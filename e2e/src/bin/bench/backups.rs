//! `slotwise backup` to a folder and `slotwise restore` from it. They run on the load's core.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::spawn;

use crate::keys;
use crate::process::Process;
use crate::subject::Subject;
use crate::trial::{Baseline, Goal, Row, Trial};

pub const TRIALS: &[Trial] =
    &[Trial { baseline: Baseline::FewerKeys, fill: keys::fill, ..Trial::of(ROWS) }];

const LINEAR: Option<Goal> = Some(Goal::AtMost(13.0));
const CONSTANT: Option<Goal> = Some(Goal::AtMost(1.1));

const ROWS: &[Row] = &[
    Row { name: "Backup: seconds to save", goal: LINEAR, measure: |it| back_up(it).seconds },
    Row { name: "Backup: peak MiB while saving", goal: CONSTANT, measure: |it| back_up(it).mib },
    Row { name: "Backup: seconds to restore", goal: LINEAR, measure: |it| restore(it).seconds },
    Row { name: "Backup: peak MiB while restoring", goal: CONSTANT, measure: |it| restore(it).mib },
];

const SAMPLING_PERIOD: Duration = Duration::from_millis(5);

struct Cost {
    seconds: f64,
    /// The most that `slotwise` has had resident.
    mib: f64,
}

fn back_up(subject: &Subject) -> Cost {
    if folder(subject).exists() {
        fs::remove_dir_all(folder(subject)).expect("the last backup can be deleted");
    }
    run("backup", subject)
}

fn restore(subject: &Subject) -> Cost {
    if !folder(subject).exists() {
        back_up(subject);
    }
    subject.server().client().ok("FLUSHALL SYNC");
    let cost = run("restore", subject);
    assert_eq!(subject.server().call("DBSIZE"), subject.keys as i64);
    cost
}

fn folder(subject: &Subject) -> PathBuf {
    subject.server().dir().join("backups")
}

/// The peak is read while the process lives. What the kernel tells after its end includes ours.
fn run(verb: &str, subject: &Subject) -> Cost {
    let (address, result) = (subject.server().address(), subject.server().dir().join("result"));
    let mut command = Command::new(subject.server().engine().cli());
    command.env_clear().arg(verb).arg(folder(subject)).args(["--cluster", &address.to_string()]);
    command.arg("--result-file").arg(&result).stdout(Stdio::null()).stderr(Stdio::null());
    let (started, mut child, mut peak) = (Instant::now(), spawn(&mut command), 0.0);
    let status = loop {
        thread::sleep(SAMPLING_PERIOD);
        peak = Process(child.id()).peak_bytes().unwrap_or(peak);
        if let Some(status) = child.try_wait().expect("our child can be waited for") {
            break status;
        }
    };
    assert!(status.success(), "{verb}: {}", fs::read_to_string(result).unwrap_or_default());
    Cost { seconds: started.elapsed().as_secs_f64(), mib: peak / f64::from(1 << 20) }
}
