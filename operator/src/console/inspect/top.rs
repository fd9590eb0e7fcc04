//! The biggest and the hottest keys of a whole cluster.

use std::cmp::Reverse;

use futures_util::future::try_join_all;
use serde::Serialize;

use super::{Master, Survey, Surveyor, refusal};
use crate::client::Result;
use crate::control::observe::TopKey;
use crate::model::spec::Basis;

#[derive(Clone, Default, Serialize)]
pub struct TopKeys {
    pub big: Vec<Key>,
    pub hot: Vec<Key>,
}

#[derive(Clone, Serialize)]
pub struct Key {
    /// As [`escaped`] writes it.
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub slot: u16,
    pub master: String,
    /// Bytes, or commands a second.
    pub figure: u64,
}

impl TopKeys {
    /// Collects the lists that Slotwise nodes keep.
    pub async fn gather(surveyor: &Surveyor, survey: &Survey, limit: usize) -> Result<Self> {
        let ask = async |master: Master<'_>| {
            let session = surveyor.session(master.socket);
            let big = session
                .top_keys(Basis::Memory, limit, None)
                .await
                .map_err(refusal(master.socket))?;
            let hot = match master.answer.weights.window {
                Some(_) => session
                    .top_keys(Basis::Load, limit, None)
                    .await
                    .map_err(refusal(master.socket))?,
                None => Vec::new(),
            };
            Result::Ok((survey.name(master.seen), big, hot))
        };
        let mut all = Self::default();
        let masters = survey.masters().into_iter().filter(|it| it.answer.is_slotwise);
        for (master, big, hot) in try_join_all(masters.map(ask)).await? {
            all.add(&master, big, hot, limit);
        }
        Ok(all)
    }

    pub fn add(&mut self, master: &str, big: Vec<TopKey>, hot: Vec<TopKey>, limit: usize) {
        let key = |TopKey { name, slot, kind, figure }| Key {
            name: escaped(&name),
            kind,
            slot,
            master: master.into(),
            figure,
        };
        for (list, more) in [(&mut self.big, big), (&mut self.hot, hot)] {
            list.extend(more.into_iter().map(key));
            list.sort_by(|a, b| (Reverse(a.figure), &a.name).cmp(&(Reverse(b.figure), &b.name)));
            // A scan may give a key twice.
            list.dedup_by(|a, b| a.name == b.name);
            list.truncate(limit);
        }
    }
}

/// Escapes any bytes as text that cannot move the cursor or reverse a line. Between double quotes,
/// `slotwise cli` and redis-cli read it back.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' | '"' => text.extend(['\\', letter]),
                ' '..='~' => text.push(letter),
                _ if letter.is_alphanumeric() => text.push(letter),
                _ => text.extend(letter.to_string().as_bytes().escape_ascii().map(char::from)),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::resp::inline::split;

    #[test]
    fn a_name_is_harmless_to_show_and_can_be_typed_back() {
        let name = ["größe \"a\\b\"\x1b[2J\n\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(escaped(&name), r#"größe \"a\\b\"\x1b[2J\n\xe2\x80\xae\xff"#);
        assert_eq!(split(format!("\"{}\"", escaped(&name)).as_bytes()), Some(vec![name]));
    }
}
