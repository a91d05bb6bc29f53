//! A trial's segments, by the requests that players make for them.

use std::collections::HashMap;

use riffle_dash::Resource;
use riffle_net::client::parse_url;

use crate::scenario::Piece;
use crate::trial::Trial;

/// Every segment, by its path at a router and its `Range`.
pub(super) struct Pieces(HashMap<(String, Option<String>), Piece>);

impl Pieces {
    pub(super) fn of(trial: &Trial) -> Self {
        let catalogue = &trial.scenario.catalogue;
        let pieces = (0..catalogue.len()).flat_map(|title| catalogue.pieces(title));
        Self(pieces.map(|piece| (address_of(trial, piece), piece)).collect())
    }

    pub(super) fn find(&self, path: &str, range: Option<&str>) -> Option<Piece> {
        self.0.get(&(path.to_owned(), range.map(str::to_owned))).copied()
    }
}

/// A piece's path and `Range`, as a player would send them.
pub(super) fn address_of(trial: &Trial, piece: Piece) -> (String, Option<String>) {
    let Resource { url, range } = trial.scenario.catalogue.resource(piece);
    let url = parse_url(&format!("http://router{}", trial.path_of(piece.title, &url))).expect("any path will do");
    (url[url::Position::BeforePath..url::Position::AfterQuery].to_owned(), range.map(|range| format!("bytes={range}")))
}
