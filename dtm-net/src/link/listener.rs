//! A link's own port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tonic::transport::Server;

use super::{Link, Tls, server};
use crate::Error;

/// After a failed accept, as when the process has no more file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// Each task that serves the port holds a receiver.
#[derive(Default)]
pub(super) struct Listener(watch::Sender<()>);

/// A bound port.
pub(super) struct Port {
    pub socket: TcpListener,
    /// It is open to other machines, and must not take their plaintext.
    pub loopback_only: bool,
}

impl Listener {
    pub fn is_running(&self) -> bool {
        !self.0.is_closed()
    }

    /// Waits until the port and its connections are closed.
    pub async fn closed(&self) {
        self.0.closed().await;
    }
}

/// Serves `port` until the node stops. New TLS settings get a new server, and the one before it
/// asks its clients to connect again.
pub(super) fn start(link: &Link, port: Port) {
    let (link, port, service) = (link.clone(), Arc::new(port), server::service(link));
    let running = link.client.listener.0.subscribe();
    tokio::spawn(async move {
        let mut settings = link.client.trust.tls.subscribe();
        loop {
            let mut server = match configure(settings.borrow_and_update().as_ref()) {
                Ok(server) => server,
                Err(error) => return tracing::error!(%error, "the link stopped listening"),
            };
            let (_keep, stop) = tokio::sync::oneshot::channel::<()>();
            let serve = server
                .add_service(service.clone())
                .serve_with_incoming_shutdown(incoming(port.clone()), async { _ = stop.await });
            let running = running.clone();
            tokio::spawn(async move {
                if let Err(error) = serve.await {
                    tracing::error!(%error, "the link stopped listening");
                }
                drop(running);
            });
            tokio::select! {
                _ = settings.changed() => {}
                () = link.endpoint.halted() => return,
            }
        }
    });
}

pub(super) fn configure(tls: Option<&Tls>) -> Result<Server, Error> {
    let server = Server::builder()
        .timeout(Duration::from_secs(10))
        .http2_keepalive_interval(Some(Duration::from_secs(30)));
    match tls {
        Some(tls) => server.tls_config(tls.server()).map_err(super::tls::unusable),
        None => Ok(server),
    }
}

fn incoming(port: Arc<Port>) -> impl Stream<Item = std::io::Result<TcpStream>> {
    futures::stream::unfold(port, |port| async move {
        loop {
            match port.socket.accept().await {
                Ok((stream, peer)) if port.admits(peer) => {
                    let _ = stream.set_nodelay(true);
                    return Some((Ok(stream), port));
                }
                Ok((_, peer)) => {
                    let advice = "give the link `tls` or `allow_plaintext`";
                    tracing::warn!(%peer, "a plaintext connection was refused; {advice}");
                }
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    })
}

impl Port {
    fn admits(&self, peer: SocketAddr) -> bool {
        !self.loopback_only || peer.ip().to_canonical().is_loopback()
    }
}
