//! Runs asynchronous work on the calling thread.

use std::io;

use tokio::task::LocalSet;

/// One thread is enough for waiting on sockets. It also matters to `slotwise up`, whose nodes are
/// killed when the thread that started them ends.
pub fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(LocalSet::new().block_on(&runtime, work))
}
