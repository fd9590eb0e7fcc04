//! A stream as a `RESTORE` payload that Redis 7.0 and everything after it takes.

use crc_fast::CrcAlgorithm;

use super::input::Input;
use super::{packed, require};
use crate::transfer::Result;

/// Adds the stream's history, and how much each group has read, to the first type.
const WITH_HISTORY: u8 = 19;
/// Adds when each consumer was last active, which is left out here.
const WITH_ACTIVE_TIME: u8 = 21;
const PAYLOAD_VERSION: u16 = 10;
const ID_BYTES: usize = 16;

pub fn payload(input: &mut Input, tag: u8) -> Result<Vec<u8>> {
    let history = usize::from(tag >= WITH_HISTORY);
    input.copy = Some(vec![tag.min(WITH_HISTORY)]);
    for _ in 0..input.length()? {
        require(input.string()?.len() == ID_BYTES, "a stream has a node without an ID")?;
        packed::listpack(&input.string()?, &mut |_| Ok(()))?;
    }
    // The length and the last ID; then the first ID, the last deleted, and how many were added.
    input.skip_lengths(3 + 5 * history)?;
    for _ in 0..input.length()? {
        let _group = input.string()?;
        // The last ID delivered; then how many entries were read.
        input.skip_lengths(2 + history)?;
        for _ in 0..input.length()? {
            let _pending = (input.array::<ID_BYTES>()?, input.array::<8>()?, input.length()?);
        }
        (0..input.length()?).try_for_each(|_| consumer(input, tag))?;
    }
    let mut payload = input.copy.take().expect("the copy was started above");
    payload.extend(PAYLOAD_VERSION.to_le_bytes());
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    Ok(payload)
}

fn consumer(input: &mut Input, tag: u8) -> Result {
    let (_name, _seen_at) = (input.string()?, input.array::<8>()?);
    if tag == WITH_ACTIVE_TIME {
        let copy = input.copy.take();
        let _active_at = input.array::<8>()?;
        input.copy = copy;
    }
    (0..input.length()?).try_for_each(|_| input.array::<ID_BYTES>().map(drop))
}
