//! Runs asynchronous work on the calling thread.

use std::io;

use tokio::task::LocalSet;

/// One thread is plenty for waiting on sockets, and a tethered node lives only as long as the thread
/// that started it.
pub fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(LocalSet::new().block_on(&runtime, work))
}
