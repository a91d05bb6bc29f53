//! A link of limited rate in front of a server: a TCP relay whose connections share one [`Link`] on the way back.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use riffle_net::link::{Link, PACKET};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

pub(crate) async fn serve(listener: TcpListener, server: SocketAddr, link: Link, shutdown: CancellationToken) {
    let link = Arc::new(link);
    while let Some((client, _)) = shutdown.run_until_cancelled(riffle_net::server::accept(&listener)).await {
        tokio::spawn(shutdown.child_token().run_until_cancelled_owned(relay(client, server, Arc::clone(&link))));
    }
}

/// Either side closing ends both directions, as an abandoned download must stop using the link.
async fn relay(mut client: TcpStream, server: SocketAddr, link: Arc<Link>) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    server.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut responses, mut to_server)) = (client.split(), server.split());
    let shaped = async {
        let (mut flow, mut piece) = (link.flow(), vec![0; link.turn_size(PACKET)]);
        while let length @ 1.. = responses.read(&mut piece).await? {
            flow.carry(length).await;
            to_client.write_all(&piece[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        result = shaped => result,
        result = tokio::io::copy(&mut requests, &mut to_server) => result.map(drop),
    }
}
