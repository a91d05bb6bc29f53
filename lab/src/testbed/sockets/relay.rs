//! One direction of a link: a TCP relay whose connections share a rate on the way back, and whose requests wait for
//! the round trip.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use riffle_net::clock::Clock;
use riffle_net::link::{Link, PACKET};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

/// Oversleeping is made up for by later requests, up to this much of the wall's time.
const MAX_CREDIT: f64 = 0.005;

pub(super) struct Relay {
    pub(super) address: SocketAddr,
    target: Mutex<Target>,
}

#[derive(Clone)]
struct Target {
    server: SocketAddr,
    /// The place of its [`Shaping`], which other relays may share.
    link: usize,
    /// Ends the connections.
    broken: CancellationToken,
}

pub(super) struct Shaping {
    pub(super) link: Link,
    pub(super) clock: Clock,
    pub(super) round_trip: Duration,
    /// Only the last mile holds a piece for all of its turn. Otherwise each hop would add a turn to every download.
    pub(super) is_last_mile: bool,
    /// Seconds of delay that requests have yet to wait. A timer is far coarser than a short delay at high speed.
    pub(super) owed: Mutex<f64>,
    pub(super) carried: AtomicU64,
}

impl Relay {
    /// It leads nowhere until [`Self::redirect`].
    pub(super) fn new(address: SocketAddr, link: usize) -> Self {
        let target = Target { server: SocketAddr::new(address.ip(), 0), link, broken: CancellationToken::new() };
        Self { address, target: Mutex::new(target) }
    }

    /// Breaks its connections, and sends new ones to `server` if that is given.
    pub(super) fn redirect(&self, server: Option<SocketAddr>) {
        let mut target = self.target.lock();
        target.server = server.unwrap_or(target.server);
        std::mem::take(&mut target.broken).cancel();
    }

    /// Breaks its connections only if they went elsewhere, or over another link.
    pub(super) fn lead(&self, server: SocketAddr, link: usize) {
        let mut target = self.target.lock();
        if (target.server, target.link) != (server, link) {
            std::mem::replace(&mut *target, Target { server, link, broken: CancellationToken::new() }).broken.cancel();
        }
    }

    pub(super) async fn serve(self: Arc<Self>, listener: TcpListener, links: Arc<[Shaping]>) {
        loop {
            let (client, _) = riffle_net::server::accept(&listener).await;
            let (Target { server, link, broken }, links) = (self.target.lock().clone(), Arc::clone(&links));
            tokio::spawn(
                broken.child_token().run_until_cancelled_owned(async move { links[link].relay(client, server).await }),
            );
        }
    }
}

impl Shaping {
    pub(super) fn carried_bits(&self) -> f64 {
        8.0 * self.carried.load(Ordering::Relaxed) as f64
    }

    /// Either side closing ends both directions, as an abandoned download must stop using the link.
    async fn relay(&self, mut client: TcpStream, server: SocketAddr) -> io::Result<()> {
        let mut server = TcpStream::connect(server).await?;
        server.set_nodelay(true)?;
        let ((mut requests, mut to_client), (mut responses, mut to_server)) = (client.split(), server.split());
        let down = async {
            let (mut flow, mut piece) = (self.link.flow(), Vec::new());
            loop {
                responses.readable().await?;
                piece.resize(self.link.turn_size(PACKET), 0);
                let length @ 1.. = responses.read(&mut piece).await? else { return Ok(()) };
                if self.is_last_mile {
                    flow.carry(length).await
                } else {
                    flow.await_turn(length).await
                }
                self.carried.fetch_add(length as u64, Ordering::Relaxed);
                to_client.write_all(&piece[..length]).await?;
            }
        };
        let up = async {
            let mut request = vec![0; 8192];
            while let length @ 1.. = requests.read(&mut request).await? {
                self.delay_request().await;
                to_server.write_all(&request[..length]).await?;
            }
            Ok(())
        };
        tokio::select! {
            result = down => result,
            result = up => result,
        }
    }

    async fn delay_request(&self) {
        let due = {
            let mut owed = self.owed.lock();
            *owed += (self.round_trip + self.link.latency()).as_secs_f64();
            if *owed <= 0.0 {
                return;
            }
            self.clock.now() + Duration::from_secs_f64(std::mem::take(&mut *owed))
        };
        self.clock.sleep_until(due).await;
        let overslept = self.clock.now().saturating_sub(due).as_secs_f64();
        let mut owed = self.owed.lock();
        *owed = (*owed - overslept).max(-MAX_CREDIT * f64::from(self.clock.speed()));
    }
}
