//! Switches that speak OpenFlow 1.3: their port counters are sampled, and the paths are installed in them.

mod flows;
mod wire;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use riffle_net::BoxError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::wire::{Flow, Said};
use crate::gauge::Meter;
use crate::shared::Shared;

/// How long a switch may take to identify itself, to accept a message, or to send its counters.
const PATIENCE: Duration = Duration::from_secs(10);
/// Connections beyond one for each switch.
const SPARE_CONNECTIONS: usize = 64;

struct Connection {
    stream: TcpStream,
    unread: BytesMut,
}

/// The connection of a switch that the configuration names.
struct Session<'a> {
    shared: &'a Shared,
    connection: Connection,
    name: String,
    /// Each hop that leaves it, and its port.
    ports: Vec<(usize, u32)>,
    installed: BTreeSet<Flow>,
    /// The network's edition when the installed flows were worked out.
    edition: u64,
}

pub(crate) async fn serve(shared: Arc<Shared>, listener: TcpListener, shutdown: CancellationToken) {
    let permits = Arc::new(Semaphore::new(shared.sessions.len() + SPARE_CONNECTIONS));
    while let Some((stream, peer)) = shutdown.run_until_cancelled(riffle_net::server::accept(&listener)).await {
        let Ok(permit) = Arc::clone(&permits).try_acquire_owned() else { continue };
        let (shared, over) = (Arc::clone(&shared), shutdown.child_token());
        tokio::spawn(async move {
            let (connection, _held) =
                (Connection { stream, unread: BytesMut::new() }, (permit, over.clone().drop_guard()));
            if let Some(Err(error)) = over.run_until_cancelled(converse(&shared, connection, &over)).await {
                tracing::warn!("the switch at {peer} is let go: {error}");
            }
        });
    }
}

/// Reads `bytes` as what a switch says.
#[cfg(feature = "fuzzing")]
pub fn fuzz_switch(mut bytes: &[u8]) {
    while let Ok(Some((said, length))) = wire::read(bytes) {
        assert!(length >= 8 && !matches!(said, Said::Echo(reply) if reply.len() != length));
        assert_eq!(wire::read(&bytes[..length - 1]), Ok(None), "a part was taken for a message");
        bytes = &bytes[length..];
    }
}

async fn converse(shared: &Shared, mut connection: Connection, over: &CancellationToken) -> Result<(), BoxError> {
    let datapath = timeout(PATIENCE, connection.greet()).await.map_err(|_| "it does not say who it is")??;
    let (mut session, interval) = {
        let controller = shared.controller.read();
        let config = &controller.config;
        let switch = config.switches.iter().position(|switch| switch.datapath.0 == datapath);
        let switch = switch.ok_or_else(|| format!("no [[switch]] has the datapath {datapath:016x}"))?;
        // A switch that has restarted may have left its last connection hanging.
        std::mem::replace(&mut *shared.sessions[switch].write(), over.clone()).cancel();
        let (name, ports) = (config.switches[switch].name.clone(), flows::ports(&controller, switch));
        (Session { shared, connection, name, ports, installed: BTreeSet::new(), edition: 0 }, config.interval)
    };
    tracing::info!("switch {} is connected", session.name);
    session.connection.send(&[wire::remove_all_flows(), wire::ask_for_ports()].concat()).await?;
    let (clock, mut heard) = (shared.clock, shared.clock.now());
    while clock.now() < heard + interval + PATIENCE * clock.speed() {
        session.install().await?;
        session.connection.send(&wire::ask_for_counters()).await?;
        let next = clock.now() + interval;
        while clock.now() < next {
            tokio::select! {
                said = session.connection.next() => session.hear(said?).await?,
                () = clock.sleep_until(next) => break,
            }
            heard = clock.now();
        }
    }
    Err("it has fallen silent".into())
}

impl Session<'_> {
    async fn install(&mut self) -> Result<(), BoxError> {
        let wanted = {
            let controller = self.shared.controller.read();
            if std::mem::replace(&mut self.edition, controller.network.edition) == self.edition {
                return Ok(());
            }
            flows::wanted(&controller, &self.ports)
        };
        let removals = self.installed.difference(&wanted).flat_map(|flow| flow.remove());
        let additions = wanted.difference(&self.installed).flat_map(|flow| flow.add());
        let messages: Vec<_> = removals.chain(wire::barrier()).chain(additions).collect();
        self.installed = wanted;
        self.connection.send(&messages).await
    }

    async fn hear(&mut self, said: Said) -> Result<(), BoxError> {
        let way_of = |port: u32| self.ports.iter().find(|(_, own)| *own == port).map(|(hop, _)| *hop);
        match said {
            Said::Echo(reply) => self.connection.send(&reply).await?,
            Said::Counters(counters) => {
                let (mut controller, now) = (self.shared.controller.write(), self.shared.clock.now());
                for (hop, [received, sent]) in
                    counters.into_iter().filter_map(|(port, bytes)| Some((way_of(port)?, bytes)))
                {
                    controller.read(hop, Meter::Switch, sent, now);
                    // Between two switches, each counts what it sends.
                    if controller.config.links[hop / 2].ports.len() == 1 {
                        controller.read(hop ^ 1, Meter::Switch, received, now);
                    }
                }
            }
            Said::Ports(ports) => {
                let mut controller = self.shared.controller.write();
                let known = ports.into_iter().filter_map(|(port, is_down)| Some((way_of(port)?, is_down)));
                known.for_each(|(hop, is_down)| controller.network.set_port(hop, is_down));
            }
            Said::Error(kind, code) => {
                return Err(format!("{} reports the error of type {kind} and code {code}", self.name).into());
            }
            Said::Hello | Said::Datapath(_) | Said::Other => {}
        }
        Ok(())
    }
}

impl Connection {
    /// Tells its datapath.
    async fn greet(&mut self) -> Result<u64, BoxError> {
        self.send(&wire::greeting()).await?;
        loop {
            match self.next().await? {
                Said::Datapath(datapath) => return Ok(datapath),
                Said::Echo(reply) => self.send(&reply).await?,
                _ => {}
            }
        }
    }

    /// Nothing is lost if this is cancelled. A message is 64 KiB at most.
    async fn next(&mut self) -> Result<Said, BoxError> {
        loop {
            if let Some((said, length)) = wire::read(&self.unread)? {
                self.unread.advance(length);
                return Ok(said);
            }
            self.unread.reserve(4096);
            if self.stream.read_buf(&mut self.unread).await? == 0 {
                return Err("it has hung up".into());
            }
        }
    }

    async fn send(&mut self, messages: &[u8]) -> Result<(), BoxError> {
        Ok(timeout(PATIENCE, self.stream.write_all(messages)).await.map_err(|_| "it does not read")??)
    }
}
