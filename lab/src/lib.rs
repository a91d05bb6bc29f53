//! Experiments with origins, proxies and players on shaped links, and the reports that show them.

pub mod demo;
mod relay;
pub mod report;
