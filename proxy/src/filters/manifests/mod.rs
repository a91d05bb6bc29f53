//! Manifests and the other documents that hold URLs: learning titles from them, rewriting them and compressing them.

mod compression;
mod documents;
mod filter;
mod learning;
mod steering;

pub(crate) use self::filter::Manifests;
pub(crate) use self::learning::Learner;
