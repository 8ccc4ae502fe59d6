//! Sending frames, over one connection to each node.

use std::collections::HashMap;
use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::BoxError;
use dtm_core::internal::link::Entropy;
use dtm_core::internal::link::{Envelope, Link, LinkReply};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};

use super::listener::Listener;
use super::trust::{REPLY, REQUEST, Trust};
use super::wire::proto::Frame;
use super::wire::proto::link_client::LinkClient;
use super::{MAX_FRAME, wire};

/// Beyond these, the connections that are not in use are closed.
const MAX_CONNECTIONS: usize = 1_024;
/// A connection that answers no ping for this long is replaced.
const KEEP_ALIVE: Duration = Duration::from_secs(2);

pub(super) struct Client {
    pub address: String,
    pub trust: Trust,
    pub listener: Listener,
    connections: Mutex<HashMap<String, Arc<Connection>>>,
}

struct Connection {
    stub: LinkClient<Channel>,
    epoch: AtomicU64,
}

impl Client {
    pub fn new(address: String, trust: Trust) -> Self {
        Self { address, trust, listener: Listener::default(), connections: Mutex::default() }
    }

    /// Has later frames go over new connections.
    pub fn disconnect(&self) {
        self.connections.lock().clear();
    }

    async fn exchange(&self, to: &str, mail: Envelope) -> Result<LinkReply, BoxError> {
        let (connection, body) = (self.connect(to)?, wire::encode_request(mail));
        // The first frame to a server only learns its epoch.
        for _ in 0..3 {
            let (epoch, nonce) = (connection.epoch.load(Relaxed), Entropy::default().number());
            let frame = Frame { epoch, nonce, body: body.clone(), mac: Vec::new() };
            let reply = connection.stub.clone().exchange(self.trust.sign(REQUEST, frame)).await;
            let reply = reply.map_err(describe)?.into_inner();
            if reply.nonce != nonce || !self.trust.accepts(REPLY, &reply) {
                return Err("its reply is not authentic; give both nodes the same secret".into());
            }
            connection.epoch.store(reply.epoch, Relaxed);
            if !reply.body.is_empty() {
                return Ok(wire::decode_reply(&reply.body).ok_or("its reply is malformed")?);
            }
        }
        Err("several nodes answer there; advertise each node's own address".into())
    }

    fn connect(&self, to: &str) -> Result<Arc<Connection>, BoxError> {
        let mut connections = self.connections.lock();
        if let Some(connection) = connections.get(to) {
            return Ok(connection.clone());
        }
        let mut endpoint = Endpoint::from_shared(to.to_owned())?
            .connect_timeout(KEEP_ALIVE)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE);
        self.trust.permit(endpoint.uri())?;
        if let Some(tls) = &*self.trust.tls() {
            endpoint = endpoint.tls_config(tls.client())?;
        }
        if connections.len() >= MAX_CONNECTIONS {
            connections.retain(|_, connection| Arc::strong_count(connection) > 1);
        }
        let stub = LinkClient::new(endpoint.connect_lazy()).max_decoding_message_size(MAX_FRAME);
        let connection = Arc::new(Connection { stub, epoch: AtomicU64::new(0) });
        connections.insert(to.into(), connection.clone());
        Ok(connection)
    }
}

impl Link for Client {
    fn address(&self) -> &str {
        &self.address
    }

    fn send<'a>(
        &'a self,
        to: &'a str,
        mail: Envelope,
    ) -> BoxFuture<'a, Result<LinkReply, BoxError>> {
        Box::pin(self.exchange(to, mail))
    }

    fn prove(&self, token: &[u8]) -> Vec<u8> {
        self.trust.prove(token)
    }

    fn verify(&self, token: &[u8], proof: &[u8]) -> bool {
        self.trust.verify(token, proof)
    }

    fn authenticates(&self) -> bool {
        self.trust.authenticates()
    }

    fn closed(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.listener.closed())
    }
}

/// The innermost cause is the one that says what happened.
fn describe(status: tonic::Status) -> String {
    match std::iter::successors(status.source(), |&cause| cause.source()).last() {
        Some(cause) => cause.to_string(),
        None if status.message().is_empty() => "no dtm link answers there".into(),
        None => status.message().into(),
    }
}
