//! One player's connections, cookies and link, and a single request over them.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use cookie_store::CookieStore;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, COOKIE, HOST, LOCATION, RANGE, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use parking_lot::Mutex;
use riffle_dash::cmcd::{Cmcd, ObjectType};
use riffle_dash::{ByteRange, ByteSize};
use riffle_net::client::{Client, Dialer, parse_url};
use riffle_net::clock::Clock;
use riffle_net::link::{Flow, Link, PACKET};
use riffle_net::{conditional, fields, root_cause};
use url::{Position, Url};

use super::manifest::Layouts;
use super::retry::Fault;
use super::wall_clock::WallClocks;
use super::{CmcdMode, HttpSettings, ViewingError};
use crate::event::{Event, Record, ViewingId};

const MAX_REDIRECTS: usize = 10;
const MAX_COOKIES: usize = 100;
/// A server that keeps a body dripping is given this many timeouts in all.
const TIMEOUTS_PER_BODY: u32 = 12;
/// Larger swarms have small buffers, to save memory, and longer turns on slow links, to save timers.
const SMALL_SWARM: u32 = 500;

/// What all the players of a run share.
pub(crate) struct Commons {
    pub(super) settings: HttpSettings,
    pub(crate) clock: Clock,
    pub(super) layouts: Layouts,
    pub(super) wall_clocks: WallClocks,
    /// When the run was stopped. Ending thousands of viewings takes a while, and none of them may stall meanwhile.
    pub(crate) stopped_at: OnceLock<Duration>,
    pub(super) warned_of_controller: AtomicBool,
    least_turn: usize,
    dialer: Dialer,
    sink: Box<dyn Fn(Record) + Send + Sync>,
}

pub(crate) struct Agent {
    pub(super) commons: Arc<Commons>,
    /// The viewing under way.
    pub(crate) id: ViewingId,
    /// The server of the viewing's manifest.
    pub(crate) home: Option<url::Origin>,
    /// Which base URL to try first; it moves on after a failure.
    pub(super) mirror: AtomicUsize,
    /// The URLs of the caches that a controller has named.
    pub(super) caches: Mutex<Vec<Arc<str>>>,
    /// The failure of a request that is being retried.
    pub(super) trouble: Mutex<Option<ViewingError>>,
    link: Option<Link>,
    client: Client<Empty<Bytes>>,
    cookies: Mutex<Option<Box<CookieStore>>>,
}

/// A successful response, whose body comes at the pace of the player's link.
pub(super) struct Reply<'a> {
    pub(super) url: Url,
    pub(super) headers: HeaderMap,
    pub(super) size: Option<u64>,
    agent: &'a Agent,
    body: Incoming,
    flow: Option<Flow<'a>>,
    unpaced: Bytes,
    /// The time spent waiting for the network, as opposed to our own link.
    pub(super) waited: Duration,
}

impl Commons {
    pub(crate) fn new(
        settings: HttpSettings,
        players: u32,
        clock: Clock,
        sink: Box<dyn Fn(Record) + Send + Sync>,
    ) -> Self {
        let (buffer, least_turn) = if players <= SMALL_SWARM { (128 * 1024, PACKET) } else { (16 * 1024, 8 * 1024) };
        let dialer = Dialer::new(settings.trust.clone(), settings.timeout, buffer);
        Self {
            settings,
            clock,
            layouts: Layouts::default(),
            wall_clocks: WallClocks::default(),
            stopped_at: OnceLock::new(),
            warned_of_controller: AtomicBool::new(false),
            least_turn,
            dialer,
            sink,
        }
    }
}

impl Agent {
    pub(crate) fn new(commons: Arc<Commons>, id: ViewingId, link: Option<Link>) -> Self {
        let client = commons.dialer.client();
        Self {
            commons,
            id,
            home: None,
            mirror: AtomicUsize::new(0),
            caches: Mutex::default(),
            trouble: Mutex::default(),
            link,
            client,
            cookies: Mutex::default(),
        }
    }

    pub(super) fn trace_name(&self) -> &str {
        self.link.as_ref().map_or("", |link| link.trace().name())
    }

    pub(super) fn now(&self) -> Duration {
        self.commons.clock.now()
    }

    pub(super) fn record(&self, time: Duration, event: Event) {
        (self.commons.sink)(Record::new(time, self.id, event));
    }

    /// Follows redirects. A request without `cmcd` is not about the title, and carries none of the user's headers.
    pub(super) async fn open(
        &self,
        url: &str,
        range: Option<ByteRange>,
        cmcd: Option<&Cmcd>,
    ) -> Result<Reply<'_>, Fault> {
        let mut url = parse_url(url).map_err(|_| Fault::permanent("the URL is not http or https"))?;

        for _ in 0..=MAX_REDIRECTS {
            if let Some(link) = &self.link {
                link.delay_request().await;
            }
            let response = self.client.request(self.request(&url, range, cmcd)?);
            let response = self.in_time(response).await?.map_err(|error| {
                Fault::transient(format!(
                    "{}: {}",
                    if error.is_connect() { "cannot connect" } else { "no response" },
                    root_cause(&error)
                ))
            })?;
            let (http::response::Parts { status, headers, .. }, body) = response.into_parts();
            self.keep_cookies(&url, &headers);
            if matches!(status.as_u16(), 301..=303 | 307 | 308)
                && let Some(location) = headers.get(LOCATION)
            {
                let target = url.join(&String::from_utf8_lossy(location.as_bytes())).ok();
                url = target
                    .and_then(|url| parse_url(url.as_str()).ok())
                    .ok_or(Fault::permanent("a redirect leads nowhere"))?;
                continue;
            }
            let size = check(status, &headers, range)?.or(hyper::body::Body::size_hint(&body).exact());
            self.trouble.lock().take_if(|_| cmcd.is_some());
            let flow = self.link.as_ref().map(Link::flow);
            return Ok(Reply {
                url,
                headers,
                size,
                agent: self,
                body,
                flow,
                unpaced: Bytes::new(),
                waited: Duration::ZERO,
            });
        }
        Err(Fault::permanent(format!("more than {MAX_REDIRECTS} redirects")))
    }

    fn request(
        &self,
        url: &Url,
        range: Option<ByteRange>,
        cmcd: Option<&Cmcd>,
    ) -> Result<Request<Empty<Bytes>>, Fault> {
        let settings = &self.commons.settings;
        let mut headers = HeaderMap::new();
        let user_headers = if cmcd.is_some() { settings.headers.as_slice() } else { &[] };
        for (name, value) in user_headers {
            // A manifest or a redirect may lead anywhere, to an advertiser for one.
            if ![AUTHORIZATION, COOKIE, HOST].contains(name)
                || settings.credentials_anywhere
                || self.home == Some(url.origin())
            {
                let value = String::from_utf8_lossy(value.as_bytes()).replace("{player}", &self.id.player.to_string());
                headers.append(name, fields::value(value));
            }
        }
        headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(concat!("riffle/", env!("CARGO_PKG_VERSION"))));
        headers.extend(range.map(|range| (RANGE, fields::value(format!("bytes={range}")))));
        if cmcd.is_some_and(|cmcd| matches!(cmcd.object, ObjectType::Manifest)) {
            headers.entry(ACCEPT_ENCODING).or_insert(HeaderValue::from_static("gzip, deflate, br"));
        }
        self.add_cookies(url, &mut headers);

        let mut target = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        match (cmcd, settings.cmcd) {
            (Some(cmcd), CmcdMode::Headers) => {
                cmcd.headers().for_each(|(name, line)| drop(headers.insert(name, fields::value(line))))
            }
            // A redirect may have kept the parameter.
            (Some(cmcd), CmcdMode::Query) if !url.query_pairs().any(|(name, _)| name == "CMCD") => {
                target.extend([if url.query().is_some() { "&" } else { "?" }, &cmcd.query()]);
            }
            _ => {}
        }
        let mut request = Request::new(Empty::new());
        *request.uri_mut() = target.parse().map_err(|_| Fault::permanent("the URL cannot be requested"))?;
        (*request.method_mut(), *request.headers_mut()) = (Method::GET, headers);
        Ok(request)
    }

    fn add_cookies(&self, url: &Url, headers: &mut HeaderMap) {
        let Some(jar) = &*self.cookies.lock() else { return };
        let given = fields::text(headers, COOKIE).map(str::to_owned);
        let all: Vec<_> = given
            .into_iter()
            .chain(jar.get_request_values(url).map(|(name, value)| format!("{name}={value}")))
            .collect();
        if !all.is_empty() {
            headers.insert(COOKIE, fields::value(all.join("; ")));
        }
    }

    fn keep_cookies(&self, url: &Url, headers: &HeaderMap) {
        for line in headers.get_all(SET_COOKIE).iter().filter_map(|line| line.to_str().ok()) {
            let mut jar = self.cookies.lock();
            let jar = jar.get_or_insert_default();
            if jar.iter_any().count() > MAX_COOKIES {
                jar.clear();
            }
            // Browsers ignore a cookie that is malformed or not this server's to set.
            let _ = jar.parse(line, url);
        }
    }

    async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, Fault> {
        let timeout = self.commons.settings.timeout;
        tokio::time::timeout(timeout, step).await.map_err(|_| Fault::transient(format!("timed out after {timeout:?}")))
    }
}

impl Reply<'_> {
    /// The next piece of the body.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        while self.unpaced.is_empty() {
            let since = self.agent.now();
            let Some(frame) = self.agent.in_time(self.body.frame()).await? else { return Ok(None) };
            self.waited += self.agent.now() - since;
            let Commons { settings, clock, .. } = &*self.agent.commons;
            if self.waited / clock.speed() > settings.timeout * TIMEOUTS_PER_BODY {
                return Err(Fault::transient("the body came too slowly"));
            }
            self.unpaced =
                frame.map_err(|_| Fault::transient("the body was cut short"))?.into_data().unwrap_or_default();
        }
        let turn = self.agent.link.as_ref().map_or(usize::MAX, |link| link.turn_size(self.agent.commons.least_turn));
        // Taking the last piece whole lets go of hyper's buffer, which it can then use again.
        let piece =
            if turn < self.unpaced.len() { self.unpaced.split_to(turn) } else { std::mem::take(&mut self.unpaced) };
        if let Some(flow) = &mut self.flow {
            flow.carry(piece.len()).await;
        }
        Ok(Some(piece))
    }

    /// Reads the whole body, which may have up to `limit` bytes.
    pub(super) async fn whole(&mut self, limit: ByteSize) -> Result<Bytes, Fault> {
        let mut body = Vec::new();
        while let Some(piece) = self.next().await? {
            body.extend_from_slice(&piece);
            if self.size.unwrap_or(0).max(body.len() as u64) > limit.0 {
                return Err(Fault::bad_content(format!("the body is over the limit of {limit}")));
            }
        }
        Ok(body.into())
    }
}

/// Refuses a response that is not what was asked for. For a range, returns its size.
fn check(status: StatusCode, headers: &HeaderMap, range: Option<ByteRange>) -> Result<Option<u64>, Fault> {
    match (status.as_u16(), range) {
        (200 | 203, None) => Ok(None),
        (200 | 203, Some(_)) => Err(Fault::permanent("the server ignores byte ranges")),
        (206, Some(asked)) => match conditional::content_range(headers) {
            Some((got, total))
                if got.first() == asked.first() && got.end() == asked.end().min(total.unwrap_or(u64::MAX)) =>
            {
                Ok(Some(got.size()))
            }
            _ => Err(Fault::permanent("the server sent another range than the one asked for")),
        },
        _ => Err(Fault::status(status)),
    }
}
