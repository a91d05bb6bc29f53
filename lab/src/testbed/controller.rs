//! A trial's controller, to which the lab reports its links as a network's monitoring would.

use std::net::{Ipv4Addr, SocketAddr};

use riffle_controller::Server;
use riffle_dash::Bitrate;
use riffle_net::BoxError;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::control::{SECRET, client, url};
use crate::scenario::{Assist, Hop, Network};

pub(super) struct Controller {
    pub(super) address: SocketAddr,
    client: reqwest::Client,
}

impl Controller {
    /// Starts the controller, which runs until the runtime ends.
    pub(super) fn start(assist: &Assist, speed: u32) -> Result<Self, BoxError> {
        let mut config = assist.config.clone();
        config.listen = Some((Ipv4Addr::LOCALHOST, 0).into());
        config.secret = Some(SECRET.to_owned());
        config.speed = speed;
        let server = Server::start(config)?;
        let address = server.address();
        tokio::spawn(server.serve(CancellationToken::new()));
        Ok(Self { address, client: client() })
    }

    /// Tells the controller the bits that each hop has carried.
    pub(super) async fn count(&self, network: &Network, carried: &[f64]) -> Result<(), BoxError> {
        let counter = |(hop, bits): (Hop, &f64)| entry(network, hop, "bytes", (bits / 8.0) as u64);
        self.post(network.hops().zip(carried).map(counter).collect()).await
    }

    pub(super) async fn set_rate(&self, network: &Network, link: usize, rate: Bitrate) -> Result<(), BoxError> {
        self.post(vec![entry(network, network.hop(2 * link), "rate_kbps", rate.0 / 1000)]).await
    }

    async fn post(&self, links: Vec<Value>) -> Result<(), BoxError> {
        let request = self.client.post(url(self.address, "v1/counters")).bearer_auth(SECRET);
        let status = request.body(json!({"links": links}).to_string()).send().await?.status();
        if status.is_success() { Ok(()) } else { Err(format!("the controller answered {status}").into()) }
    }
}

fn entry(network: &Network, hop: Hop, field: &str, value: u64) -> Value {
    json!({"from": network.nodes[hop.from].name, "to": network.nodes[hop.to].name, field: value})
}
