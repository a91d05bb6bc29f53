//! Merging folders of results, and drawing them as one page.

mod activity;
mod analysis;
mod chart;
mod comparison;
mod merge;
mod page;
mod sources;
mod svg;
mod timeline;
mod verdict;

pub use analysis::{draw_analysis, prepare_for_analysis};
pub use comparison::draw_comparison;
pub use merge::{Merged, merge};
pub use page::draw;
