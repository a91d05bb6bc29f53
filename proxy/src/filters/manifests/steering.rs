//! The URLs in an origin's own steering manifest (ETSI TS 103 998).

use riffle_dash::mpd::Form;
use serde_json::Value;

use crate::routing::Relocator;

/// Whether JSON that starts so has a key of a steering manifest.
pub(super) fn is_likely(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start);
    ["\"VERSION\"", "\"RELOAD-URI\"", "\"PATHWAY-", "\"SERVICE-LOCATION-"].iter().any(|key| text.contains(key))
}

/// The manifest with its next URL and its clones' hosts leading to the proxy; `None` if none had to change.
pub(super) fn rewrite(text: &[u8], relocator: &Relocator<'_>) -> Option<Vec<u8>> {
    if !is_likely(text) {
        return None;
    }
    let original: Value = serde_json::from_slice(text).ok()?;
    let mut manifest = original.clone();
    if let Some(Value::String(url)) = manifest.get_mut("RELOAD-URI")
        && let Some(own) = relocator.relocate(url, Form::Absolute)
    {
        *url = own;
    }
    for clone in manifest.get_mut("PATHWAY-CLONES").and_then(Value::as_array_mut).into_iter().flatten() {
        if let Some(Value::String(host)) = clone.pointer_mut("/URI-REPLACEMENT/HOST")
            && let Some(own) = relocate_host(host, relocator)
        {
            *host = own;
        }
    }
    (manifest != original).then(|| manifest.to_string().into_bytes())
}

/// A clone keeps its paths, so its host can be replaced only for an origin that the proxy serves from its root.
fn relocate_host(host: &str, relocator: &Relocator<'_>) -> Option<String> {
    let has_scheme = host.contains("://");
    let own = relocator.relocate(&format!("{}{host}/", if has_scheme { "" } else { "//" }), Form::Absolute)?;
    let (site, "/") = riffle_dash::split_site(&own)? else { return None };
    Some(if has_scheme { site } else { site.split_once("//")?.1 }.to_owned())
}
