//! The manual's table of messages and forced writes is what these runs count.

use std::time::Duration;

use dtm_core::{Synced, TxnRef, Unsynced};
use dtm_sim::client::work;
use dtm_sim::life::Life;
use dtm_sim::schedule::simulate;
use futures::future::LocalBoxFuture;

const COLUMNS: [&str; 6] = ["start", "hold", "ask", "prepare", "finish", "forced writes"];

/// In a script, `w` and `x` write in two stores, `r` reads, `s`, `v` and `d` join a staged store,
/// a volatile one and a decider, and `!` aborts.
/// A capital starts a branch on that node, with a `*` a synchronized one, until its `)`.
const CASES: [(&str, &str); 14] = [
    ("One store", "w"),
    ("Two stores on one node", "wx"),
    ("Two stores on one node, aborted", "wx!"),
    ("A decider and a two-phase store", "dw"),
    ("A decider and a staged store", "ds"),
    ("A and B write", "wBw)"),
    ("A and B write, in two calls", "wBw)Bw)"),
    ("A writes, B reads", "wBr)"),
    ("A and B read", "rBr)"),
    ("A writes, B has a volatile participant", "wBv)"),
    ("A and B write, aborted", "wBw)!"),
    ("A and B write, in a synchronized branch", "wB*w)"),
    ("Chain: A, B and C write", "wBwCw))"),
    ("Diamond: A, B, C and D write", "wBwDw))CwDw))"),
];

#[test]
fn the_manual_has_the_messages_and_forced_writes_of_each_case() {
    let mut table = String::new();
    for (name, script) in CASES {
        let report = simulate(0, 4, false, async |cluster| {
            let lives = cluster.lives();
            let node = lives[0].node.lock().clone().unwrap();
            let txn = node.begin().await.unwrap();
            cluster.world.lock().counts.clear();
            play(&lives, &lives[0], &txn, &mut script.chars().peekable()).await;
            assert_eq!(txn.end().await.unwrap().is_commit(), !script.contains('!'));
            tokio::time::sleep(Duration::from_millis(500)).await;
            let counts = &cluster.world.lock().counts;
            let cells = COLUMNS.map(|column| counts.get(column).unwrap_or(&0).to_string());
            table += &format!("| {name} | {} |\n", cells.join(" | "));
        });
        assert_eq!(report.violation, None);
    }
    assert!(include_str!("../../../../docs/services.md").contains(&table), "it lacks\n{table}");
}

fn play<'a>(
    lives: &'a [std::sync::Arc<Life>],
    here: &'a Life,
    txn: &'a TxnRef,
    script: &'a mut std::iter::Peekable<std::str::Chars<'static>>,
) -> LocalBoxFuture<'a, ()> {
    Box::pin(async move {
        while let Some(step) = script.next() {
            match step {
                ')' => return,
                '!' => txn.doom(dtm_core::AbortKind::Aborted),
                'A'..='D' => {
                    let there = &lives[step as usize - 'A' as usize];
                    let (node, token) =
                        (there.node.lock().clone().unwrap(), txn.add_branch().unwrap());
                    if script.next_if_eq(&'*').is_some() {
                        let branch = node.start_branch::<Synced>(token).await.unwrap();
                        play(lives, there, &branch, script).await;
                        tokio::spawn(branch.end());
                    } else {
                        let branch = node.start_branch::<Unsynced>(token).await.unwrap();
                        play(lives, there, &branch, script).await;
                        branch.leave();
                    }
                }
                _ => {
                    let store = "wxsvd".find(step).unwrap_or(0);
                    work(here, txn, store, step != 'r').await.unwrap();
                }
            }
        }
    })
}
