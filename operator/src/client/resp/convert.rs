//! Converts replies to the types that callers expect.

use std::collections::BTreeMap;

use super::{Reply, number};

pub(crate) trait FromReply: Sized {
    /// Returns `None` if the reply has another shape.
    fn from_reply(reply: Reply) -> Option<Self>;
}

/// For a caller that only needs the command to succeed.
impl FromReply for () {
    fn from_reply(_: Reply) -> Option<Self> {
        Some(())
    }
}

impl FromReply for u64 {
    fn from_reply(reply: Reply) -> Option<Self> {
        match reply {
            Reply::Integer(value) => value.try_into().ok(),
            reply => number(reply.bytes()),
        }
    }
}

impl FromReply for u16 {
    fn from_reply(reply: Reply) -> Option<Self> {
        u64::from_reply(reply)?.try_into().ok()
    }
}

impl FromReply for Vec<u8> {
    fn from_reply(reply: Reply) -> Option<Self> {
        if let Reply::Bytes(bytes) = reply { Some(bytes) } else { None }
    }
}

impl FromReply for String {
    fn from_reply(reply: Reply) -> Option<Self> {
        match reply {
            Reply::Integer(value) => Some(value.to_string()),
            reply => Self::from_utf8(Vec::from_reply(reply)?).ok(),
        }
    }
}

impl<T: FromReply> FromReply for Option<T> {
    fn from_reply(reply: Reply) -> Option<Self> {
        if reply == Reply::Nil { Some(None) } else { T::from_reply(reply).map(Some) }
    }
}

impl<T: FromReply> FromReply for Vec<T> {
    fn from_reply(reply: Reply) -> Option<Self> {
        items(reply)?.into_iter().map(T::from_reply).collect()
    }
}

/// Reads an array in which keys and values alternate.
impl<K: FromReply + Ord, V: FromReply> FromReply for BTreeMap<K, V> {
    fn from_reply(reply: Reply) -> Option<Self> {
        let (mut items, mut map) = (items(reply)?.into_iter(), Self::new());
        while let Some(key) = items.next() {
            map.insert(K::from_reply(key)?, V::from_reply(items.next()?)?);
        }
        Some(map)
    }
}

/// A tuple is read from an array of exactly its length.
macro_rules! tuple_from_reply {
    ($($item:ident: $kind:ident),+) => {
        impl<$($kind: FromReply),+> FromReply for ($($kind,)+) {
            fn from_reply(reply: Reply) -> Option<Self> {
                let [$($item),+] = items(reply)?.try_into().ok()?;
                Some(($($kind::from_reply($item)?,)+))
            }
        }
    };
}

tuple_from_reply!(a: A, b: B);
tuple_from_reply!(a: A, b: B, c: C);
tuple_from_reply!(a: A, b: B, c: C, d: D);
tuple_from_reply!(a: A, b: B, c: C, d: D, e: E);

fn items(reply: Reply) -> Option<Vec<Reply>> {
    match reply {
        Reply::Array(items) => Some(items),
        Reply::Nil => Some(Vec::new()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<T: FromReply>(text: &str) -> Option<T> {
        T::from_reply(Reply::parse(text.as_bytes()).unwrap().0)
    }

    #[test]
    fn numbers_and_strings_stand_for_each_other() {
        assert_eq!(read("*2\r\n$2\r\n17\r\n*1\r\n:5\r\n"), Some((17u64, vec!["5".to_owned()])));
        assert_eq!(read("*2\r\n$-1\r\n:3\r\n"), Some(vec![None, Some(3u64)]));
        let map = BTreeMap::from([("hz".to_owned(), b"10".to_vec())]);
        assert_eq!(read("*2\r\n+hz\r\n$2\r\n10\r\n"), Some(map));
    }

    #[test]
    fn a_reply_of_another_shape_is_refused() {
        assert_eq!([":-1\r\n", "+x\r\n", "$-1\r\n", ":65536\r\n"].map(read::<u16>), [None; 4]);
        assert_eq!(read::<(u64, u64)>("*3\r\n:1\r\n:2\r\n:3\r\n"), None);
        assert_eq!(read::<BTreeMap<u64, u64>>("*1\r\n:1\r\n"), None);
        assert_eq!(read::<Vec<String>>("*1\r\n-ERR no\r\n"), None);
    }
}
