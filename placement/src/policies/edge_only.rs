//! Caching at the edge alone, over LFU, as in appendix A of Li's dissertation: a cache keeps a response only if no
//! other lies between it and the client.

use super::selective::Selector;
use crate::policy::{Context, Object, Path};

pub(crate) struct EdgeOnly;

impl Selector for EdgeOnly {
    fn selects(&self, _: &Object, path: Path, _: &mut Context<'_>) -> bool {
        path.below.caches == 0
    }
}
