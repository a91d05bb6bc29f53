//! Running `steady`'s pacer beside the cache: it hears of fetches, and has a say in each response with a video segment.

mod client;
mod filter;
mod throttle;

pub(crate) use self::filter::Pacing;
