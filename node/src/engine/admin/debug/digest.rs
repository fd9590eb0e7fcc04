//! Hashes of the data that do not depend on how it is laid out. They differ from Redis's.

use sha1::{Digest as _, Sha1};

use crate::engine::prelude::*;
use crate::store::stream::StreamId;
use crate::store::{Entry, ValueRef};

type Digest = [u8; 20];

pub fn all(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let dbs = cx.node.keyspace.dbs().iter().zip(0u64..);
    let keys = dbs.flat_map(|(db, number)| {
        let number = number.to_le_bytes();
        db.entries().map(move |entry| in_order([&number, entry.key(), &of_entry(entry)]))
    });
    out.status(hex(in_any_order(keys)));
    Ok(())
}

pub fn values(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    out.array(args.len() - 2);
    for key in &args[2..] {
        out.status(hex(cx.stored().get(key).map(of_entry).unwrap_or_default()));
    }
    Ok(())
}

/// Covers whether the key expires but not when, which differs between a master and a copy.
fn of_entry(entry: &Entry) -> Digest {
    let value = match entry.value() {
        ValueRef::String(string) => in_order([string]),
        ValueRef::List(list) => in_order(list.iter().map(|element| in_order([&*element]))),
        ValueRef::Set(set) => in_any_order(set.iter().map(|member| in_order([&*member]))),
        ValueRef::Hash(hash) => {
            in_any_order(hash.iter().map(|(field, value)| in_order([&*field, &*value])))
        }
        ValueRef::SortedSet(set) => {
            // Adding zero makes the two zeros one.
            in_order(
                set.iter()
                    .map(|(member, score)| in_order([&*member, &(score + 0.0).to_le_bytes()])),
            )
        }
        ValueRef::Stream(stream) => {
            in_order(stream.log().range(StreamId::MIN, StreamId::MAX).map(|entry| {
                let fields = in_order(entry.fields().flat_map(|(name, value)| [name, value]));
                in_order([entry.id.to_string().as_bytes(), &fields])
            }))
        }
    };
    let expires = [entry.expires_at_ms().is_some().into()];
    in_order([entry.value().kind().name().as_bytes(), &value, &expires])
}

fn in_order(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Digest {
    let mut hash = Sha1::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_le_bytes());
        hash.update(part);
    }
    hash.finalize().into()
}

/// All zeros for no parts.
fn in_any_order(parts: impl Iterator<Item = Digest>) -> Digest {
    parts.fold([0; _], |sum, part| std::array::from_fn(|index| sum[index] ^ part[index]))
}

fn hex(digest: Digest) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}
