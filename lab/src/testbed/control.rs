//! What the lab needs to call a trial's admin listeners and its controller.

use std::net::SocketAddr;
use std::time::Duration;

use riffle_net::client::control_client;
use riffle_net::tls::Trust;
use url::Url;

/// The secret of admin listeners, planners and the controller. Only the lab can reach them.
pub(super) const SECRET: &str = "known-only-to-the-lab";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Long, because a trial may keep every core busy, and a failed call ends it.
const TIMEOUT: Duration = Duration::from_secs(300);

pub(super) fn client() -> reqwest::Client {
    control_client(Trust::default(), CONNECT_TIMEOUT, TIMEOUT)
}

pub(super) fn url(address: SocketAddr, path: &str) -> Url {
    Url::parse(&format!("http://{address}/{path}")).expect("an address and a path make a URL")
}
