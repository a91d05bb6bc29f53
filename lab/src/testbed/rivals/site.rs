//! One rival's place in a run: what its configuration is made from.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use minijinja::{Environment, UndefinedBehavior, Value, context};
use riffle_dash::ByteSize;
use riffle_net::BoxError;
use serde::Serialize;

use crate::testbed::router::RESERVE;

/// The paths of manifests and initialization segments, which have a store of their own, as they have in Riffle.
const RESERVED: &str = r"(\.mpd|/[^/]*init[^/]*)$";

#[derive(Serialize)]
pub(super) struct Site {
    pub(super) name: Arc<str>,
    /// The bytes of media that it is to hold.
    pub(super) room: u64,
    /// The size of its store, which is somewhat more.
    pub(super) size: u64,
    pub(super) listen: SocketAddr,
    pub(super) upstreams: Vec<Upstream>,
    pub(super) speed: u32,
    /// The viewers whose requests can reach it.
    pub(super) viewers: usize,
    /// The most hops from it to an origin.
    pub(super) hops: usize,
    pub(super) has_small_segments: bool,
    /// The folder for its files, which is removed with it.
    #[serde(skip)]
    pub(super) folder: PathBuf,
}

/// The next node towards one origin.
#[derive(Serialize)]
pub(super) struct Upstream {
    pub(super) origin: Arc<str>,
    pub(super) address: SocketAddr,
    /// What paths begin with there: a slash and the origin's name at a router, and nothing at the origin.
    pub(super) prefix: String,
}

impl Site {
    /// Fills in a template, writes it to `file` in the folder, and returns the text.
    pub(super) fn configure(&self, file: &str, template: &str, more: Value) -> Result<String, BoxError> {
        let mut templates = Environment::new();
        templates.set_trim_blocks(true);
        templates.set_keep_trailing_newline(true);
        templates.set_undefined_behavior(UndefinedBehavior::Strict);
        let ByteSize(reserve) = RESERVE;
        let values = context! { reserve, reserved => RESERVED, ..context! { ..more, ..Value::from_serialize(self) } };
        let text = templates.render_str(template, values)?;
        std::fs::write(self.folder.join(file), &text)?;
        Ok(text)
    }
}
