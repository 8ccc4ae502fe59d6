//! Three processes in a chain, each with a real database, and a fault at every step of a commit.

use std::net::SocketAddr;
use std::process::Stdio;

use dtm_net::internal::proto::envelope::Message as Kind;
use dtm_net::internal::proto::{Envelope, Frame};
use dtm_tests::eventually;
use dtm_tests::proxy::{Fault, Proxy, Trap};
use dtm_tests::rig::Database;
use dtm_tests::site::own_address;
use prost::Message;

use crate::bank::{Bank, Running, command, succeed, transfers};

struct Process {
    db: Database,
    /// The database's URL through `store`.
    url: String,
    store: Proxy,
    link: Proxy,
    flags: Vec<String>,
    listen: SocketAddr,
    running: Option<Running>,
}

struct Chain {
    bank: Bank,
    nodes: Vec<Process>,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    /// A message to this node, or its reply.
    Link(usize, &'static str, bool),
    /// A statement to this node's database.
    Store(usize, &'static str),
}

#[derive(Clone, Copy, Debug)]
enum Blow {
    Kill(usize),
    Cut(usize),
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_each_process_and_cutting_each_link_at_every_step_splits_nothing() {
    let messages =
        [(0, "start"), (1, "start"), (1, "prepare"), (2, "prepare"), (1, "finish"), (2, "finish")];
    let commits = ["COMMIT PREPARED", "XA COMMIT", "COMMIT PREPARED"];
    let steps: Vec<_> = messages
        .into_iter()
        .flat_map(|(node, kind)| [true, false].map(|request| Step::Link(node, kind, request)))
        .chain(
            (0..3).flat_map(|node| ["PREPARE ", commits[node]].map(|sql| Step::Store(node, sql))),
        )
        .collect();
    let blows = (0..3).flat_map(|node| [Blow::Kill(node), Blow::Cut(node)]);
    let drill = async |blow| {
        let mut chain = Chain::new().await;
        for step in &steps {
            chain.strike(*step, blow).await;
        }
        assert!(!transfers(&chain.nodes[2].db.url).await.is_empty(), "{blow:?}: nothing commits");
    };
    futures::future::join_all(blows.map(drill)).await;
}

#[tokio::test]
async fn killing_processes_under_load_splits_nothing() {
    let mut chain = Chain::new().await;
    chain.nodes[0].running = Some(chain.bank.run(600));
    for round in 0..12 {
        chain.bank.progress().await;
        chain.nodes[round % 3].running = None;
        match round % 3 {
            0 => chain.nodes[0].running = Some(chain.bank.run(600)),
            node => chain.serve(node).await,
        }
    }
    chain.nodes[0].running = None;
    chain.verify("at the end").await;
}

impl Chain {
    async fn new() -> Self {
        let (mut bank, third) =
            (Bank::init("postgres", "mariadb").await, Bank::init("kv", "postgres").await);
        let mut nodes = Vec::new();
        for (index, url) in [&bank.from, &bank.to, &third.to].into_iter().enumerate() {
            let (db, (store, url)) = (Database { url: url.clone() }, Proxy::for_url(url).await);
            let (address, log) = (own_address(), bank.folder.path().join(index.to_string()));
            let link = Proxy::to(address).await;
            let flags = vec![
                format!("--log={}", log.display()),
                format!("--link={address}"),
                format!("--advertise={}", link.address),
            ];
            nodes.push(Process {
                db,
                url,
                store,
                link,
                flags,
                listen: own_address(),
                running: None,
            });
        }
        (bank.from, bank.to) = (nodes[0].url.clone(), format!("http://{}", nodes[1].listen));
        bank.flags = nodes[0].flags.clone();
        let mut chain = Self { bank, nodes };
        chain.serve(2).await;
        chain.serve(1).await;
        chain
    }

    async fn serve(&mut self, index: usize) {
        let (node, mut serve) = (&self.nodes[index], command());
        serve.args(["serve", "--store", &node.url, "--listen", &node.listen.to_string()]);
        serve.args(
            self.nodes.get(index + 1).map(|next| format!("--forward=http://{}", next.listen)),
        );
        let mut running = Running(serve.args(&node.flags).stdout(Stdio::piped()).spawn().unwrap());
        let mut out = std::io::BufReader::new(running.0.stdout.take().unwrap());
        let ready = move || std::io::BufRead::read_line(&mut out, &mut String::new()).unwrap();
        assert!(tokio::task::spawn_blocking(ready).await.unwrap() > 0, "it does not serve");
        self.nodes[index].running = Some(running);
    }

    /// Runs one transfer up to `step`, deals the blow, heals it, and checks the stores.
    async fn strike(&mut self, step: Step, blow: Blow) {
        let trap = self.trap(step);
        let told = |bank: &Bank| bank.printed("commit").len() + bank.printed("abort").len();
        let before = told(&self.bank);
        let mut run = self.bank.run_command(600);
        self.nodes[0].running = Some(Running(run.arg("--transfers=1").spawn().unwrap()));
        trap.sprung().await;
        match blow {
            Blow::Kill(node) => {
                self.nodes[node].running = None;
                drop(trap);
                if node > 0 {
                    self.serve(node).await;
                }
            }
            Blow::Cut(node) => {
                self.nodes[node].link.set_down(true);
                drop(trap);
                eventually!(told(&self.bank) > before, "{step:?} {blow:?}: `end` is held up");
                self.nodes[node].link.set_down(false);
            }
        }
        if let Some(running) = self.nodes[0].running.take() {
            assert!(running.exit().await, "{step:?} {blow:?}");
        }
        self.verify(&format!("{step:?} {blow:?}")).await;
    }

    async fn verify(&self, case: &str) {
        succeed(self.bank.command("recover")).await;
        let (held, unlocked) =
            (transfers(&self.nodes[0].db.url).await, "select id from accounts for update nowait");
        for node in &self.nodes {
            eventually!(
                node.db.client().await.send(unlocked).await.is_ok(),
                "{case}: it stays prepared"
            );
            assert!(transfers(&node.db.url).await == held, "{case}: the stores disagree");
        }
        assert!(self.bank.printed("commit").is_subset(&held), "{case}");
        assert!(self.bank.printed("abort").is_disjoint(&held), "{case}");
    }

    fn trap(&self, step: Step) -> Trap {
        let (node, wanted, on_request) = match step {
            Step::Store(node, sql) => return self.nodes[node].store.trap(sql, Fault::Hold),
            Step::Link(node, kind, request) => (node, kind, request),
        };
        let mut nonces = Vec::new();
        self.nodes[node].link.trap_when(Fault::Hold, move |request, bytes| {
            frames(bytes).into_iter().any(|frame| {
                if !request {
                    return nonces.contains(&frame.nonce) && !frame.body.is_empty();
                }
                let kind = match Envelope::decode(&frame.body[..]).ok().and_then(|it| it.message) {
                    Some(Kind::Start(_)) => "start",
                    Some(Kind::Prepare(_)) => "prepare",
                    Some(Kind::Finish(_)) => "finish",
                    _ => return false,
                };
                nonces.extend((kind == wanted).then_some(frame.nonce));
                kind == wanted && on_request
            })
        })
    }
}

/// The link's frames in some bytes of HTTP/2.
fn frames(bytes: &[u8]) -> Vec<Frame> {
    let mut rest = bytes.strip_prefix(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap_or(bytes);
    let mut frames = Vec::new();
    while let [_, high, low, kind, _, _, _, _, _, tail @ ..] = rest
        && let Some((payload, next)) =
            tail.split_at_checked(u16::from_be_bytes([*high, *low]).into())
    {
        let data = payload.get(5..).filter(|_| *kind == 0);
        frames.extend(data.and_then(|data| Frame::decode(data).ok()));
        rest = next;
    }
    frames
}
