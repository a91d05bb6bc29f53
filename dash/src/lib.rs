//! MPEG-DASH manifests, segment identity and signalling, without I/O.
//!
//! [`Presentation::parse`] leads from a manifest to the URL and byte range of every segment, and a [`Catalogue`]
//! leads from a URL and range back to the segment.

pub mod advice;
pub mod cache_status;
mod catalogue;
pub mod cmcd;
mod fields;
mod hops;
mod identity;
pub mod mpd;
mod presentation;
mod range;
mod representation;
mod sidx;
pub mod synthetic;
mod template;
pub mod text;
mod timeline;
pub mod units;
mod url;

pub use catalogue::{Catalogue, Located, Overlap, Rung, Site};
pub use hops::Hops;
pub use identity::{Part, SegmentIdentity, TitleId};
pub use presentation::{AdaptationSet, ClockSource, Live, MediaKind, Period, Presentation};
pub use range::ByteRange;
pub use representation::{Representation, Resource, Segment};
pub use sidx::SidxError;
pub use units::{Bitrate, ByteSize};
pub use url::split_site;
