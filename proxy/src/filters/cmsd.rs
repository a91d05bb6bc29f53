//! Telling the player, in one entry of `CMSD-Dynamic` (CTA-5006), the hints that the filters before this one have left.

use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS};
use riffle_net::fields;

use super::phases::Filter;
use crate::context::Context;
use crate::model::Response;
use crate::rules::headers::CMSD_DYNAMIC;

pub(crate) struct Cmsd;

impl Filter for Cmsd {
    fn on_response(&self, context: &Context, response: &mut Response) {
        let Some(mut hints) = response.hints.take() else { return };
        hints.round_trip = context.caller().round_trip;
        response.append_member(CMSD_DYNAMIC, fields::value(hints.entry(&context.settings().name)));
        // A script of another site may read the response, but this field only if it is listed.
        let is_exposed = fields::list(response.base(), ACCESS_CONTROL_EXPOSE_HEADERS)
            .any(|name| name.eq_ignore_ascii_case(CMSD_DYNAMIC.as_str()));
        if !is_exposed && response.get(&ACCESS_CONTROL_ALLOW_ORIGIN).is_some() {
            response.append_member(ACCESS_CONTROL_EXPOSE_HEADERS, CMSD_DYNAMIC.into());
        }
    }
}
