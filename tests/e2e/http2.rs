//! Clients that speak HTTP/2 get what those of HTTP/1.1 get.

use bytes::Bytes;
use h2::client::SendRequest;
use http::{Request, Response};
use rustix::process::Signal;

use crate::support::{Gate, Mock, Reply, Server, content};

/// Its windows are HTTP/2's smallest, so any large body needs flow control.
async fn connect(proxy: &Server) -> SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(proxy.address).await.unwrap();
    let (client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn send(client: &SendRequest<Bytes>, method: &str, path: &str, body: Vec<u8>) -> Response<h2::RecvStream> {
    let request = Request::builder().method(method).uri(format!("http://proxy.test{path}")).body(()).unwrap();
    let (response, mut sending) = client.clone().ready().await.unwrap().send_request(request, body.is_empty()).unwrap();
    if !body.is_empty() {
        sending.send_data(body.into(), true).unwrap();
    }
    response.await.unwrap()
}

async fn read(response: Response<h2::RecvStream>) -> Result<Vec<u8>, h2::Error> {
    let (mut stream, mut body) = (response.into_body(), Vec::new());
    while let Some(piece) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(piece.len())?;
        body.extend(piece);
    }
    Ok(body)
}

#[tokio::test]
async fn bodies_of_every_kind_arrive_whole_or_visibly_cut() {
    let mock = Mock::start(|request| match request.path() {
        "/echo" => Reply::ok(request.body.clone()),
        "/chunked" => Reply::fresh(content("", 0, 300_000)).chunked(),
        "/cut" => Reply::fresh(content("", 0, 300_000)).chunked().cut_at(100_000),
        "/down" => Reply::hang_up(),
        _ => Reply::fresh(content("", 0, 300_000)),
    });
    let proxy = Server::proxy(mock.address, "");
    let (client, whole) = (connect(&proxy).await, content("", 0, 300_000));
    for path in ["/sized", "/sized", "/chunked", "/chunked"] {
        assert!(read(send(&client, "GET", path, Vec::new()).await).await.unwrap() == whole, "{path}");
    }
    let upload = b"0123456789".repeat(30_000);
    assert!(read(send(&client, "POST", "/echo", upload.clone()).await).await.unwrap() == upload);
    assert!(read(send(&client, "GET", "/cut", Vec::new()).await).await.is_err());
    for (path, status) in [("/sized", 200), ("/down", 502)] {
        let response = send(&client, "HEAD", path, Vec::new()).await;
        assert_eq!(response.status(), status);
        assert!(status != 200 || response.headers()["content-length"] == "300000");
        assert_eq!(read(response).await.unwrap(), [0; 0]);
    }
}

#[tokio::test]
async fn a_waiting_stream_holds_up_no_other_and_outlasts_a_shutdown() {
    let (gate, held) = Gate::pair();
    let mock = Mock::start(move |request| match request.path() {
        "/slow" => Reply::fresh("slow body").paused_at(4, &held),
        _ => Reply::fresh("quick"),
    });
    let proxy = Server::proxy(mock.address, "");
    let client = connect(&proxy).await;
    let slow = send(&client, "GET", "/slow", Vec::new()).await;
    assert_eq!(read(send(&client, "GET", "/quick", Vec::new()).await).await.unwrap(), b"quick");
    proxy.process.signal(Signal::TERM);
    crate::support::eventually("it drains", || proxy.ask_admin("GET /health").status == 503);
    gate.open();
    assert_eq!(read(slow).await.unwrap(), b"slow body");
}
