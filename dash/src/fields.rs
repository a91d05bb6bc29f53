//! Reading structured fields (RFC 9651).

use sfv::{BareItem, Dictionary, ListEntry, Parser};

pub(crate) struct Fields(Dictionary);

impl Fields {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        Parser::new(text).parse().ok().map(Self)
    }

    pub(crate) fn number(&self, key: &str) -> Option<u64> {
        i64::from(self.item(key)?.as_integer()?).try_into().ok()
    }

    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        text_of(self.item(key)?)
    }

    fn item(&self, key: &str) -> Option<&BareItem> {
        match self.0.get(key)? {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        }
    }
}

/// The text of a token or a string.
pub(crate) fn text_of(item: &BareItem) -> Option<&str> {
    item.as_token().map(|token| token.as_str()).or_else(|| Some(item.as_string()?.as_str()))
}
