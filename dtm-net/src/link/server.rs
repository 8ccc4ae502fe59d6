//! Receiving frames, and refusing those that are forged or replayed.

use std::collections::HashSet;

use dtm_core::internal::link::Entropy;
use parking_lot::Mutex;
use tonic::{Request, Response, Status};

use super::trust::{REPLY, REQUEST};
use super::wire::proto::{Frame, link_server};
use super::{Link, MAX_FRAME, wire};

pub(crate) const PATH: &str = "/dtm.link.v1.Link/Exchange";
/// An epoch ends after this many frames, which bounds the memory for nonces and needs no clock.
const FRAMES_PER_EPOCH: usize = 32_768;

pub(super) struct Server {
    link: Link,
    /// The current epoch, and the one before it.
    epochs: Mutex<[Epoch; 2]>,
}

struct Epoch {
    number: u64,
    nonces: HashSet<u64>,
}

pub(super) fn service(link: &Link) -> link_server::LinkServer<Server> {
    let server = Server { link: link.clone(), epochs: Mutex::new([Epoch::new(), Epoch::new()]) };
    link_server::LinkServer::new(server).max_decoding_message_size(MAX_FRAME)
}

#[tonic::async_trait]
impl link_server::Link for Server {
    async fn exchange(&self, request: Request<Frame>) -> Result<Response<Frame>, Status> {
        let (frame, trust) = (request.into_inner(), &self.link.client.trust);
        if !trust.accepts(REQUEST, &frame) {
            let why = "the frame is not authentic; give both nodes the same secret";
            return Err(Status::unauthenticated(why));
        }
        let mail = wire::decode_request(&frame.body).ok_or_else(|| {
            Status::invalid_argument("the frame is malformed, or needs a later release of dtm")
        })?;
        let (epoch, fresh) = self.admit(&frame)?;
        let mut body = Vec::new();
        if fresh {
            body = wire::encode_reply(self.link.endpoint.receive(mail).await);
        }
        let reply = Frame { epoch, nonce: frame.nonce, body, mac: Vec::new() };
        Ok(Response::new(trust.sign(REPLY, reply)))
    }
}

impl Server {
    /// The current epoch, and whether the frame's own is still good.
    fn admit(&self, frame: &Frame) -> Result<(u64, bool), Status> {
        let mut epochs = self.epochs.lock();
        let own = epochs.iter_mut().find(|epoch| epoch.number == frame.epoch);
        let fresh = own.map(|epoch| epoch.nonces.insert(frame.nonce));
        if fresh == Some(false) {
            return Err(Status::already_exists("the frame has been received before"));
        }
        if epochs[0].nonces.len() >= FRAMES_PER_EPOCH {
            epochs[1] = std::mem::replace(&mut epochs[0], Epoch::new());
        }
        Ok((epochs[0].number, fresh.is_some()))
    }
}

impl Epoch {
    fn new() -> Self {
        Self { number: Entropy::default().number(), nonces: HashSet::new() }
    }
}
