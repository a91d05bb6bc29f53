//! Requests that the proxy makes of itself, for no client.

use std::net::Ipv4Addr;
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use http::header::{HOST, ORIGIN};
use riffle_dash::{ByteRange, Hops, Resource};
use riffle_placement::planning::SegmentKey;
use url::{Position, Url};

use super::pathways::Pathways;
use crate::context::{Arrival, Caller, Context};
use crate::model::{Key, Request};
use crate::routing::Route;
use crate::settings::{Current, Settings};
use crate::store::{Entry, Store};
use crate::titles::Titles;

/// Stands for this proxy in the URLs of the manifests that it has learnt.
pub(super) const OWN_HOST: &str = "proxy";

/// The pipeline, as a filter can call on it.
pub(crate) trait Fetcher: Send + Sync {
    /// Gets all of an object, from wherever it is.
    fn fetch(self: Arc<Self>, context: Arc<Context>, slice: Option<ByteRange>) -> BoxFuture<'static, ()>;
}

pub(crate) struct Subrequests {
    settings: Current,
    store: Arc<Store>,
    titles: Arc<Titles>,
    pathways: Arc<Pathways>,
    /// Weak, because the pipeline holds the filters that hold this.
    fetcher: OnceLock<Weak<dyn Fetcher>>,
}

pub(super) struct Subrequest {
    pub(super) context: Context,
    /// The part of the file, if it is not all of it.
    slice: Option<ByteRange>,
}

impl Subrequests {
    pub(crate) fn new(settings: Current, store: Arc<Store>, titles: Arc<Titles>, pathways: Arc<Pathways>) -> Self {
        Self { settings, store, titles, pathways, fetcher: OnceLock::new() }
    }

    /// Until this is called, nothing is fetched.
    pub(crate) fn send_through(&self, fetcher: Weak<dyn Fetcher>) {
        self.fetcher.get_or_init(|| fetcher);
    }

    /// For a segment of a known title. `origin` is the `Origin` of the browser for which the copy has to be good.
    pub(super) fn for_segment(&self, segment: SegmentKey, origin: Option<&str>) -> Option<Subrequest> {
        self.for_resource(self.titles.resource(segment)?, origin)
    }

    /// The same for anything that a manifest names.
    pub(super) fn for_resource(
        &self,
        (manifest, resource): (Key, Resource),
        origin: Option<&str>,
    ) -> Option<Subrequest> {
        let settings = self.settings.load_full();
        let route = settings.routes.with_scope(manifest.scope())?;
        // A steered manifest that is learnt again from the store names this proxy as players know it.
        let is_own = |url: &Url| url.host_str() == Some(OWN_HOST) || self.pathways.include(url);
        let url = Url::parse(&resource.url).ok().filter(is_own)?;
        let context = context(&settings, route, &url[Position::BeforePath..Position::AfterQuery], origin)?;
        Some(Subrequest { context, slice: resource.range })
    }

    /// For a path under any host.
    pub(super) fn for_path(&self, path: &str) -> Option<Subrequest> {
        let settings = self.settings.load_full();
        let routes = &settings.routes;
        let route = routes.find("", path).or_else(|| routes.all().iter().find(|route| route.serves_path(path)))?;
        Some(Subrequest { context: context(&settings, route, path, None)?, slice: None })
    }

    pub(super) fn stored(&self, Subrequest { context, slice }: &Subrequest) -> Option<Arc<Entry>> {
        self.store.find(&context.key, *slice, context)
    }

    /// Gets all of an object, and tells whether it is stored then.
    pub(super) async fn fetch(&self, Subrequest { context, slice }: Subrequest) -> bool {
        let context = Arc::new(context);
        if let Some(fetcher) = self.fetcher.get().and_then(Weak::upgrade) {
            fetcher.fetch(Arc::clone(&context), slice).await;
        }
        self.store.find(&context.key, slice, &*context).is_some()
    }

    /// The same, or `None` if the object is stored already.
    pub(super) async fn prefetch(&self, subrequest: Subrequest) -> Option<bool> {
        if self.stored(&subrequest).is_some() { None } else { Some(self.fetch(subrequest).await) }
    }
}

fn context(settings: &Arc<Settings>, route: &Route, target: &str, origin: Option<&str>) -> Option<Context> {
    let mut request =
        http::Request::get(target).header(HOST, route.config.hosts.first().map_or(OWN_HOST, String::as_str));
    if let Some(origin) = origin {
        request = request.header(ORIGIN, origin);
    }
    let request = Request::from(request.body(()).ok()?.into_parts().0);
    let caller = Caller::new(Arc::clone(settings), Ipv4Addr::LOCALHOST.into(), false, None);
    let arrival = Arrival::new(Arc::new(caller), request);
    let route = arrival.check().and_then(|()| arrival.route()).ok()?;
    let mut context = Context::new(arrival, route);
    context.is_subrequest = true;
    context.below = Some(Hops::default());
    Some(context)
}
