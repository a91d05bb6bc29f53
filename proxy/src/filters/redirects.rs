//! Pointing the URLs in a response's header back at the proxy, so that players stay on it.

use http::header::{CONTENT_LOCATION, LINK, LOCATION, REFRESH};
use riffle_dash::mpd::Form;
use riffle_net::fields;

use super::phases::{Filter, Findings};
use crate::context::Context;
use crate::model::Role;
use crate::upstream::Received;

pub(crate) struct Redirects;

impl Filter for Redirects {
    fn on_upstream_response(&self, context: &Context, _: &Role, received: &mut Received, findings: &mut Findings) {
        if ![LOCATION, CONTENT_LOCATION, LINK, REFRESH].iter().any(|name| received.headers.contains_key(name)) {
            return;
        }
        let relocator = context.relocator();
        let relocate = |url: &str| relocator.relocate(url.trim(), Form::FromRoot).unwrap_or_else(|| url.to_owned());
        for (name, value) in &mut received.headers {
            let Ok(text) = str::from_utf8(value.as_bytes()) else { continue };
            let own = match *name {
                LOCATION | CONTENT_LOCATION => relocate(text),
                LINK => {
                    let link = |part: &str| part.split_once('>').map(|(url, rest)| format!("{}>{rest}", relocate(url)));
                    text.split('<')
                        .map(|part| link(part).unwrap_or_else(|| part.to_owned()))
                        .collect::<Vec<_>>()
                        .join("<")
                }
                REFRESH => {
                    text.split_once('=').map_or(text.to_owned(), |(delay, url)| format!("{delay}={}", relocate(url)))
                }
                _ => continue,
            };
            *value = fields::value(own);
        }
        findings.names_site |= relocator.used_site();
    }
}
