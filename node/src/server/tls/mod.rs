//! TLS for clients, replication, migration and the bus.
//!
//! The directives give [`Options`], the files that those name are the [`Material`], and from both
//! come the [`Contexts`] that new connections start from. A reload builds new contexts whole and
//! only then swaps them in, so bad files change nothing, and open connections never notice.
//!
//! Sessions are not resumed, so every connection is verified against the CAs of the moment.

mod contexts;
mod material;
mod options;
mod session;
mod verifier;

use std::fmt::Display;
use std::sync::Arc;

pub use self::contexts::{Contexts, Security};
use self::material::Material;
use self::options::Options;
pub use self::session::Session;
use crate::config::Config;
use crate::engine::Node;
use crate::task::Task;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{directive}: {cause}")]
pub struct TlsError {
    pub(super) directive: &'static str,
    pub(super) cause: String,
}

impl TlsError {
    fn new(directive: &'static str, cause: impl Display) -> TlsError {
        TlsError { directive, cause: cause.to_string() }
    }
}

type Result<T> = std::result::Result<T, TlsError>;

#[derive(Default)]
pub struct Tls {
    pub contexts: Contexts,
    /// What the contexts are made of, if TLS is in use at all.
    origin: Option<Arc<(Options, Material)>>,
    /// A look at the files, which yields what replaces this if they have changed.
    check: Option<Task<Result<Option<Tls>>>>,
    checked_ms: i64,
    /// The log needs to hear only of a new cause.
    last_failure: Option<TlsError>,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Tls> {
        let Some(options) = Options::of(config)? else { return Ok(Tls::default()) };
        let material = Material::read(&options)?;
        Tls::build(options, material)
    }

    fn build(options: Options, material: Material) -> Result<Tls> {
        let contexts = Contexts::build(&options, &material)?;
        Ok(Tls { contexts, origin: Some(Arc::new((options, material))), ..Tls::default() })
    }

    /// Has the files looked at every `tls-auto-reload-interval`, on another thread, as a mounted
    /// volume may be slow. Returns what to use from now on, once they have changed.
    pub fn watch(&mut self, node: &Node) -> Option<Tls> {
        if let Some(check) = &self.check {
            let outcome = check.poll()?;
            self.check = None;
            return self.accept(outcome);
        }
        let (interval, now_ms) = (node.config.tls_auto_reload_interval, node.clock.monotonic_ms());
        if interval.is_zero() || now_ms - self.checked_ms < interval.as_millis() as i64 {
            return None;
        }
        self.checked_ms = now_ms;
        let origin = self.origin.clone()?;
        let look = move || {
            let (options, known) = &*origin;
            let material = Material::read(options)?;
            (material != *known).then(|| Tls::build(options.clone(), material)).transpose()
        };
        // With no thread to be had, the next look comes soon enough.
        self.check = Task::spawn("tls-reload", &node.waker, look).ok();
        None
    }

    fn accept(&mut self, outcome: Result<Option<Tls>>) -> Option<Tls> {
        let last_failure = self.last_failure.take();
        match outcome {
            Ok(renewed) => renewed.inspect(|_| tracing::info!("Reloaded the TLS files")),
            Err(error) => {
                if last_failure.as_ref() != Some(&error) {
                    tracing::warn!("Keeping the TLS files that were loaded before: {error}");
                }
                self.last_failure = Some(error);
                None
            }
        }
    }
}
