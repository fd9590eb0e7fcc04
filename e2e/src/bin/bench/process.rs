//! A server as the kernel accounts for it.

use std::fs;
use std::process::Command;
use std::time::Duration;

use slotwise_e2e::{Engine, run};

const HAS_ENTRY: &str = "the server has an entry in /proc";

#[derive(Clone, Copy)]
pub struct Process(pub u32);

impl Process {
    /// User and system time of all its threads.
    pub fn cpu_time(self) -> Duration {
        self.threads().filter_map(Self::thread_time).sum()
    }

    /// That of its first thread alone, which in the node is the one that owns the data.
    pub fn main_thread_time(self) -> Duration {
        self.thread_time().expect(HAS_ENTRY)
    }

    pub fn threads_named(self, prefix: &str) -> impl Iterator<Item = Self> {
        self.threads().filter(move |it| it.read("comm").is_some_and(|it| it.starts_with(prefix)))
    }

    pub fn resident_bytes(self) -> f64 {
        self.size("status", "VmRSS").expect(HAS_ENTRY)
    }

    /// The most that has been resident, unless it has ended.
    pub fn peak_bytes(self) -> Option<f64> {
        self.size("status", "VmHWM")
    }

    /// The memory that it and its children have written to. A page that they share counts once.
    pub fn family_bytes(self) -> f64 {
        let children = self.read(&format!("task/{}/children", self.0)).expect(HAS_ENTRY);
        let children = children.split_whitespace().filter_map(|pid| pid.parse().ok().map(Self));
        let family = [self].into_iter().chain(children);
        // A child may have ended by now.
        family.filter_map(|member| member.size("smaps_rollup", "Pss_Anon")).sum()
    }

    fn threads(self) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(format!("/proc/{}/task", self.0)).expect(HAS_ENTRY);
        entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Self))
    }

    /// In nanoseconds, where `stat` has only hundredths of a second.
    fn thread_time(self) -> Option<Duration> {
        self.read("schedstat")?.split(' ').next()?.parse().ok().map(Duration::from_nanos)
    }

    fn size(self, file: &str, name: &str) -> Option<f64> {
        let kib: f64 = field(&self.read(file)?, name)?.strip_suffix(" kB")?.parse().ok()?;
        Some(kib * 1024.0)
    }

    fn read(self, file: &str) -> Option<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.0)).ok()
    }
}

/// The processor and the version of Redis, to be quoted with the figures.
pub fn setting() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let banner = run(Command::new(Engine::Redis.program()).arg("--version")).success();
    let version = banner.split(' ').find_map(|word| word.strip_prefix("v="));
    let processor = field(&cpuinfo, "model name").unwrap_or(std::env::consts::ARCH);
    format!("{processor}; redis-server {}", version.unwrap_or(&banner))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1.trim()))
}
