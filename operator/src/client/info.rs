//! The `name:value` lines of `INFO` or `CLUSTER INFO`.

use std::str::FromStr;

use super::resp::{FromReply, Reply};

#[derive(Clone)]
pub(crate) struct Info(String);

impl From<String> for Info {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl FromReply for Info {
    fn from_reply(reply: Reply) -> Option<Self> {
        String::from_reply(reply).map(Self)
    }
}

impl Info {
    pub(crate) fn get<T: FromStr>(&self, name: &str) -> Option<T> {
        self.value(name)?.parse().ok()
    }

    pub(crate) fn says(&self, name: &str, value: &str) -> bool {
        self.value(name) == Some(value)
    }

    /// A number out of a line such as `db0:keys=1,expires=0`, or zero if there is none.
    pub(crate) fn count(&self, name: &str, part: &str) -> u64 {
        let mut pairs = self.value(name).unwrap_or_default().split(',');
        let found = pairs.find_map(|pair| pair.strip_prefix(part)?.strip_prefix('='));
        found.and_then(|number| number.parse().ok()).unwrap_or(0)
    }

    /// The numbers of the databases that hold keys.
    pub(crate) fn databases(&self) -> impl Iterator<Item = u64> {
        self.0.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok())
    }

    fn value(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }
}
