//! Keeping the target from expiring keys while the import runs.
//!
//! A replica leaves expiry to its master, but the target is a master and goes by its own clock. When
//! the import lags, it would drop a key whose expiry the source has put off in a write that is still
//! on its way. So every expiry is written [`POSTPONEMENT_MS`] late, the source's own `DEL`s remove
//! what expires meanwhile, and the cut-over takes the postponement off again.

use crate::client::resp::{Reply, Words, digits, number};
use crate::transfer::Result;
use crate::transfer::connection::Connection;

/// About 300,000 years. A time from once to twice this much has been postponed, and no other has.
const POSTPONEMENT_MS: i64 = 10_i64.pow(16);

/// If the command sets an expiry: the position of that word, and the word to send in its place.
pub fn postpone(words: Words) -> Option<(usize, Vec<u8>)> {
    const MS: i64 = 1;
    const SECONDS: i64 = 1000;
    let (position, unit) = match &words[0].to_ascii_uppercase()[..] {
        b"PEXPIREAT" | b"PEXPIRE" | b"PSETEX" => (2, MS),
        b"EXPIREAT" | b"EXPIRE" | b"SETEX" => (2, SECONDS),
        b"RESTORE" if words.get(2) != Some(&&b"0"[..]) => (2, MS),
        b"SET" => (3..words.len()).find_map(|at| match &words[at].to_ascii_uppercase()[..] {
            b"PXAT" | b"PX" => Some((at + 1, MS)),
            b"EXAT" | b"EX" => Some((at + 1, SECONDS)),
            _ => None,
        })?,
        _ => return None,
    };
    let (time, postponement) = (number::<i64>(words.get(position)?)?, POSTPONEMENT_MS / unit);
    let later =
        if time < postponement { time.max(0) + postponement } else { time.max(2 * postponement) };
    Some((position, digits(later)))
}

/// Gives every key of a master its true expiry. Doing so twice does no harm.
pub fn restore(master: &mut Connection) -> Result {
    if master.info("keyspace")?.count("db0", "expires") == 0 {
        return Ok(());
    }
    let mut cursor = b"0".to_vec();
    loop {
        let page = master.call(&[b"SCAN", &cursor, b"COUNT", b"1000"])?;
        let [next, keys] = page.items() else { return Err(master.lost("it cannot SCAN")) };
        let keys = keys.words();
        let questions: Vec<_> = keys.iter().map(|key| [&b"PEXPIRETIME"[..], key]).collect();
        let times = master.pipeline(&questions)?.into_iter().map(|time| match time {
            Reply::Integer(time) if time / POSTPONEMENT_MS == 1 => {
                Some(digits(time % POSTPONEMENT_MS))
            }
            _ => None,
        });
        let times: Vec<_> = times.collect();
        let orders = keys.iter().zip(&times);
        let orders =
            orders.filter_map(|(key, time)| Some([&b"PEXPIREAT"[..], key, time.as_ref()?]));
        master.pipeline(&orders.collect::<Vec<_>>())?;
        if next.bytes() == b"0" {
            return Ok(());
        }
        cursor = next.bytes().to_vec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_setting_an_expiry_is_postponed_in_its_own_unit() {
        for (command, expected) in [
            ("SET EX PX nx pxat 5", Some((5, "10000000000000005"))),
            ("set k v EX 5", Some((4, "10000000000005"))),
            ("SETEX k 5 v", Some((2, "10000000000005"))),
            ("PEXPIREAT k -9 GT", Some((2, "10000000000000000"))),
            ("PEXPIREAT k 10000000000000001", Some((2, "20000000000000000"))),
            ("PEXPIREAT k 9223372036854775807", Some((2, "9223372036854775807"))),
            ("RESTORE k 5 payload ABSTTL", Some((2, "10000000000000005"))),
            ("RESTORE k 0 payload ABSTTL", None),
            ("SET k EX KEEPTTL", None),
            ("SET k v PX", None),
        ] {
            let words: Vec<_> = command.split(' ').map(str::as_bytes).collect();
            assert_eq!(postpone(&words), expected.map(|(at, word)| (at, word.into())), "{command}");
        }
    }
}
