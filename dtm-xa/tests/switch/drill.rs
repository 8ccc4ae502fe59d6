//! The crash drill: a process that commits in two stores is killed again and again.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use dtm_core::Node;
use dtm_xa::{Options, Xa};

use crate::library::Registration::{Dynamic, Static};
use crate::shelf::Shelf;

const KILLS: u32 = 50;
const CLIENTS: u32 = 6;
const COMMITTED: &str = "committed ";

fn shelves(folder: &Path) -> [Shelf; 2] {
    [Shelf::at(&folder.join("a"), Static), Shelf::at(&folder.join("b"), Dynamic)]
}

async fn open(folder: &Path) -> (Node, Vec<(Shelf, Xa)>) {
    let (node, mut stores) = (Node::open(folder.join("log")).await.unwrap(), Vec::new());
    for (shelf, name) in shelves(folder).into_iter().zip(["a", "b"]) {
        let store = shelf.declare(&node, name, Options::new()).await.unwrap();
        stores.push((shelf, store));
    }
    (node, stores)
}

#[tokio::test]
#[ignore = "the process that the drill starts and kills"]
async fn victim() {
    let folder = std::env::var("DRILL_FOLDER").unwrap();
    let first: u32 = std::env::var("DRILL_FIRST").unwrap().parse().unwrap();
    let opened = Arc::new(open(folder.as_ref()).await);
    let mut clients = tokio::task::JoinSet::new();
    for client in 0..CLIENTS {
        let opened = opened.clone();
        clients.spawn(async move {
            let (node, stores) = &*opened;
            for number in (first + client..).step_by(CLIENTS as usize) {
                let txn = node.begin().await.unwrap();
                for (shelf, store) in stores {
                    shelf.put(store, &txn, number).await.unwrap();
                }
                txn.commit().await.unwrap();
                println!("\n{COMMITTED}{number}");
            }
        });
    }
    clients.join_all().await;
}

#[tokio::test]
async fn fifty_kills_split_no_commit_and_lose_none() {
    let (folder, mut heard) = (tempfile::tempdir().unwrap(), Vec::<u32>::new());
    let ([a, b], mut kills_in_doubt) = (shelves(folder.path()), 0);
    for kill in 0..KILLS {
        let mut victim = Command::new(std::env::current_exe().unwrap());
        victim.args(["--ignored", "--nocapture", "drill::victim"]).stdout(Stdio::piped());
        victim
            .env("DRILL_FOLDER", folder.path())
            .env("DRILL_FIRST", (kill * 1_000_000).to_string());
        let mut victim = victim.spawn().unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut commits =
            lines.filter_map(|line| line.strip_prefix(COMMITTED)?.parse::<u32>().ok());
        heard.push(commits.nth(fastrand::usize(..10)).expect("the victim commits"));
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..5_000)));
        victim.kill().unwrap();
        victim.wait().unwrap();
        heard.extend(commits);
        kills_in_doubt += u32::from(a.count_listed() + b.count_listed() > 0);
    }
    let (node, _stores) = open(folder.path()).await;
    assert!(kills_in_doubt > KILLS / 5, "only {kills_in_doubt} kills left prepared work");
    assert!(node.unfinished().is_empty() && node.damage().is_empty());
    assert_eq!((a.count_listed(), b.count_listed()), (0, 0));
    let committed = a.committed();
    assert_eq!(committed, b.committed());
    assert!(heard.iter().all(|number| committed.binary_search(number).is_ok()));
}
