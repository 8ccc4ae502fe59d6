//! A loopback proxy that holds, cuts and loses what passes through it.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Keeps the bytes until the trap is released, and then sends them even if the client left.
    Hold,
    /// Closes both sides without sending the bytes.
    Cut,
    /// Sends the request, and closes both sides when the reply comes.
    LoseReply,
    /// Passes the request and its reply, and then closes only the client's side.
    CutClient,
    /// Closes the client's side at once, and sends the request only when the trap is released.
    Strand,
    /// Misspells `BEGIN`, so that the server refuses it, as after a cancel.
    Spoil,
}

/// A fault that waits for its moment. Dropping it releases it.
pub struct Trap(watch::Sender<Stage>);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Set,
    Sprung,
    Released,
    /// The server has answered a stranded request.
    Answered,
}

type Matcher = Box<dyn FnMut(bool, &[u8]) -> bool + Send>;

struct Shared {
    targets: Mutex<Vec<SocketAddr>>,
    traps: Mutex<Vec<(Matcher, Fault, watch::Sender<Stage>)>>,
    down: watch::Sender<bool>,
    /// The bytes that pass each connection in a second, if there is a limit.
    rate: Mutex<Option<u32>>,
}

impl Proxy {
    pub async fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (traps, down, rate) = Default::default();
        let shared = Arc::new(Shared { targets: vec![target].into(), traps, down, rate });
        let serving = shared.clone();
        let task = tokio::spawn(async move {
            let mut pipes = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (shared, mut down) = (serving.clone(), serving.down.subscribe());
                pipes.spawn(async move {
                    tokio::select! {
                        biased;
                        _ = down.wait_for(|down| *down) => {}
                        _ = shared.pipe(client) => {}
                    }
                });
            }
        });
        Self { address, shared, task }
    }

    /// A proxy for the server in `url`, and the same URL through it.
    pub async fn for_url(url: &str) -> (Self, String) {
        let start = url.find("127.").unwrap();
        let target = url[start..].split('/').next().unwrap();
        let proxy = Self::to(target.parse().unwrap()).await;
        let url = url.replace(target, &proxy.address.to_string());
        (proxy, url)
    }

    pub fn point_at(&self, target: SocketAddr) {
        self.spread_over(vec![target]);
    }

    /// Sends each new connection to any one of `targets`.
    pub fn spread_over(&self, targets: Vec<SocketAddr>) {
        *self.shared.targets.lock() = targets;
    }

    /// Springs once, on the first request that holds `text`.
    pub fn trap(&self, text: &'static str, fault: Fault) -> Trap {
        self.trap_when(fault, move |request, bytes| {
            request && bytes.windows(text.len()).any(|part| part == text.as_bytes())
        })
    }

    /// Springs once. The test is told whether the bytes are a request, and the bytes.
    pub fn trap_when(
        &self,
        fault: Fault,
        test: impl FnMut(bool, &[u8]) -> bool + Send + 'static,
    ) -> Trap {
        let stage = watch::Sender::new(Stage::Set);
        self.shared.traps.lock().push((Box::new(test), fault, stage.clone()));
        Trap(stage)
    }

    pub fn slow_to(&self, bytes_a_second: u32) {
        *self.shared.rate.lock() = Some(bytes_a_second);
    }

    /// While down, it closes every connection.
    pub fn set_down(&self, down: bool) {
        self.shared.down.send_replace(down);
    }
}

impl Shared {
    async fn pipe(&self, mut client: TcpStream) -> std::io::Result<()> {
        let target = *fastrand::choice(&*self.targets.lock()).unwrap();
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            let (request, bytes) = tokio::select! {
                read = client.read(&mut up) => (true, &up[..read?]),
                read = server.read(&mut down) => (false, &down[..read?]),
            };
            if bytes.is_empty() {
                return Ok(());
            }
            let rate = *self.rate.lock();
            if let Some(rate) = rate {
                tokio::time::sleep(crate::ms(1000) * bytes.len() as u32 / rate).await;
            }
            let to = if request { &mut server } else { &mut client };
            let Some((fault, stage)) = self.spring(request, bytes) else {
                to.write_all(bytes).await?;
                continue;
            };
            let mut watcher = stage.subscribe();
            let released = watcher.wait_for(|stage| *stage == Stage::Released);
            let sprung = || stage.send_if_modified(|it| advance(it, Stage::Sprung));
            if fault == Fault::Spoil {
                let mut spoiled = bytes.to_vec();
                spoiled[bytes.windows(5).position(|word| word == b"BEGIN").unwrap()] = b'X';
                sprung();
                to.write_all(&spoiled).await?;
                continue;
            }
            if fault == Fault::Hold {
                sprung();
                drop(released.await);
                to.write_all(bytes).await?;
                continue;
            }
            if fault == Fault::Strand {
                let request = bytes.to_vec();
                drop(client);
                sprung();
                drop(released.await);
                server.write_all(&request).await?;
                server.read_buf(&mut Vec::new()).await?;
                stage.send_replace(Stage::Answered);
                return Ok(());
            }
            if fault != Fault::Cut {
                to.write_all(bytes).await?;
                let mut reply = Vec::new();
                server.read_buf(&mut reply).await?;
                while let Ok(Ok(1..)) =
                    tokio::time::timeout(crate::ms(200), server.read_buf(&mut reply)).await
                {
                }
                if fault == Fault::CutClient {
                    client.write_all(&reply).await?;
                    drop(client);
                    sprung();
                    drop(released.await);
                }
            }
            sprung();
            return Ok(());
        }
    }

    fn spring(&self, request: bool, bytes: &[u8]) -> Option<(Fault, watch::Sender<Stage>)> {
        let mut traps = self.traps.lock();
        traps.retain(|(_, _, stage)| *stage.borrow() == Stage::Set);
        let place = traps.iter_mut().position(|(test, ..)| test(request, bytes))?;
        let (_, fault, stage) = traps.remove(place);
        Some((fault, stage))
    }
}

impl Trap {
    pub async fn sprung(&self) {
        crate::soon(self.0.subscribe().wait_for(|stage| *stage >= Stage::Sprung)).await.unwrap();
    }

    /// Releases a stranded request, and waits for the server's answer.
    pub async fn deliver(self) {
        self.sprung().await;
        self.0.send_replace(Stage::Released);
        crate::soon(self.0.subscribe().wait_for(|stage| *stage == Stage::Answered)).await.unwrap();
    }

    pub fn is_sprung(&self) -> bool {
        *self.0.borrow() >= Stage::Sprung
    }
}

fn advance(stage: &mut Stage, to: Stage) -> bool {
    let later = *stage < to;
    if later {
        *stage = to;
    }
    later
}

impl Drop for Trap {
    fn drop(&mut self) {
        self.0.send_replace(Stage::Released);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}
