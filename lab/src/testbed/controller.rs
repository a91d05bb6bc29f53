//! A trial's controller, to which the lab reports its links as a network's monitoring would.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use riffle_controller::Server;
use riffle_dash::Bitrate;
use riffle_net::BoxError;
use riffle_net::client::{Client, Dialer};
use riffle_net::tls::Trust;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::router::SECRET;
use crate::scenario::{Assist, Network, Way};

pub(super) struct Controller {
    pub(super) address: SocketAddr,
    client: Client<Full<Bytes>>,
}

impl Controller {
    /// It ends with the runtime.
    pub(super) fn start(assist: &Assist, speed: u32) -> Result<Self, BoxError> {
        let mut config = assist.config.clone();
        (config.listen, config.secret, config.speed) =
            (Some((Ipv4Addr::LOCALHOST, 0).into()), Some(SECRET.to_owned()), speed);
        let server = Server::start(config)?;
        let address = server.address();
        tokio::spawn(server.serve(CancellationToken::new()));
        Ok(Self { address, client: Dialer::new(Trust::default(), Duration::from_secs(10), 0).client() })
    }

    /// Tells it the bits that each way has carried.
    pub(super) async fn count(&self, network: &Network, carried: &[f64]) -> Result<(), BoxError> {
        let counter = |(way, bits): (Way, &f64)| entry(network, way, "bytes", (bits / 8.0) as u64);
        self.post(network.ways().zip(carried).map(counter).collect()).await
    }

    pub(super) async fn set_rate(&self, network: &Network, link: usize, rate: Bitrate) -> Result<(), BoxError> {
        self.post(vec![entry(network, network.way(2 * link), "rate_kbps", rate.0 / 1000)]).await
    }

    async fn post(&self, links: Vec<Value>) -> Result<(), BoxError> {
        let request = http::Request::post(format!("http://{}/v1/counters", self.address))
            .header("authorization", format!("Bearer {SECRET}"));
        let status = self.client.request(request.body(json!({"links": links}).to_string().into())?).await?.status();
        if status.is_success() { Ok(()) } else { Err(format!("the controller answered {status}").into()) }
    }
}

fn entry(network: &Network, way: Way, field: &str, value: u64) -> Value {
    json!({"from": network.nodes[way.from].name, "to": network.nodes[way.to].name, field: value})
}
