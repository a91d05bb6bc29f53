//! Leave copy down and move copy down (Laoutaris, Syntila and Stavrakakis, IPCCC 2004), over LRU.
//!
//! Only the first cache below the one that answered keeps a response, so an object comes one hop nearer with each
//! request. When moving, the cache that answered then drops its copy, unless it is the last before the client.

use super::selective::Selector;
use crate::policy::{Context, Object, Path};

#[derive(PartialEq)]
pub(crate) enum CopyDown {
    Leave,
    Move,
}

impl Selector for CopyDown {
    fn selects(&self, _: &Object, path: Path, _: &mut Context<'_>) -> bool {
        path.above.caches == 0
    }

    fn hands_down(&self, path: Path) -> bool {
        *self == Self::Move && path.below.caches > 0
    }
}
