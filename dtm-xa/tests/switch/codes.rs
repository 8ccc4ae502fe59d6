//! What each return code does to a transaction.

use dtm_core::AbortKind::{CommFail, Integrity, PartSerial, PartTimeout, Vetoed};
use dtm_core::rm::Declared;
use dtm_core::{AbortKind, InDoubt, Node, Outcome};
use dtm_tests::mock::{Mock, work};
use dtm_tests::{aborted, assert_says, eventually, ms, node_with};
use dtm_xa::{Options, Xa, XaError};

use crate::library::Registration::Static;
use crate::shelf::Shelf;

const RETRY: i32 = 4;
const HEURMIX: i32 = 5;
const HEURRB: i32 = 6;
const HEURCOM: i32 = 7;
const HEURHAZ: i32 = 8;
const ASYNC: i32 = -2;
const RMERR: i32 = -3;
const NOTA: i32 = -4;
const INVAL: i32 = -5;
const PROTO: i32 = -6;
const RMFAIL: i32 = -7;
const UNDEFINED: i32 = 55;
const ROLLBACKS: [(i32, AbortKind); 8] = [
    (100, Vetoed),
    (101, CommFail),
    (102, PartSerial),
    (103, Integrity),
    (104, Vetoed),
    (105, Vetoed),
    (106, PartTimeout),
    (107, PartSerial),
];

struct Bench {
    node: Node,
    store: Xa,
    other: Declared<Mock>,
    shelf: Shelf,
    _folder: tempfile::TempDir,
}

#[derive(PartialEq)]
enum Company {
    Alone,
    Other,
    /// The other store vetoes once this one has prepared.
    Veto,
}

impl Bench {
    async fn with(options: Options) -> Self {
        let (_folder, node) = node_with(Node::builder().recovery_interval(ms(86_400_000))).await;
        let shelf = Shelf::new(Static);
        let store = shelf.declare(&node, "shelf", options.threads(1)).await.unwrap();
        Self { other: Mock::new("other").on(&node).await, node, store, shelf, _folder }
    }

    async fn answering(call: &str, answer: impl ToString) -> Self {
        let bench = Self::with(Options::new()).await;
        bench.shelf.next(call, answer);
        bench
    }

    async fn transact(&self, company: Company) -> Result<Outcome, InDoubt> {
        let txn = self.node.begin().await.unwrap();
        if self.shelf.put(&self.store, &txn, 1).await.is_ok() && company != Company::Alone {
            work(&txn, &[&self.other]).await;
        }
        if company != Company::Veto {
            return txn.end().await;
        }
        let (_never, watcher) = (self.other.hold("prepare"), txn.clone());
        let veto = async {
            eventually!(self.shelf.count_listed() == 1);
            watcher.doom(Vetoed);
        };
        tokio::join!(txn.end(), veto).0
    }

    /// Asserts what is left once the node has nothing more to do, and that the store still works.
    async fn expect(self, committed: &[u32], damage: usize) {
        eventually!(self.node.unfinished().is_empty(), "{:?}", self.node.unfinished());
        assert_eq!(self.node.recover().await.iter().find_map(|it| it.error.clone()), None);
        assert_eq!((&*self.shelf.committed(), self.shelf.count_listed()), (committed, 0));
        assert_eq!(self.node.damage().len(), damage);
        assert!(self.transact(Company::Other).await.unwrap().is_commit());
    }
}

#[tokio::test]
async fn each_rollback_code_gives_its_kind_of_abort_from_any_call() {
    for (code, kind) in ROLLBACKS {
        let calls = [("start", Company::Other), ("end", Company::Other), ("end", Company::Alone)];
        for (call, company) in
            calls.into_iter().chain([("prepare", Company::Other), ("prepare", Company::Alone)])
        {
            let bench = Bench::answering(call, code).await;
            let reason = aborted(bench.transact(company).await);
            assert_eq!(
                (reason.kind(), reason.participant()),
                (kind, Some("shelf")),
                "{call} {code}"
            );
            assert_eq!(reason.downcast_ref::<XaError>().unwrap().code(), code);
            bench.expect(&[], 0).await;
        }
    }
}

#[tokio::test]
async fn any_error_before_the_decision_aborts_and_leaves_nothing() {
    for code in [ASYNC, RMERR, NOTA, INVAL, PROTO, RMFAIL, -8, -9, RETRY, 9, UNDEFINED] {
        for call in ["start", "end", "prepare"] {
            let bench = Bench::answering(call, code).await;
            let ending = bench.transact(Company::Other).await;
            let is_reopened = (call, code) == ("start", RMFAIL);
            assert_eq!(ending.unwrap().is_commit(), is_reopened, "{call} {code}");
            bench.expect(&[1][..is_reopened.into()], 0).await;
        }
    }
    let bench = Bench::answering("prepare", format!("{RMFAIL} after")).await;
    assert_eq!(aborted(bench.transact(Company::Other).await).kind(), CommFail);
    bench.expect(&[], 0).await;
}

#[tokio::test]
async fn a_branch_that_changed_nothing_hears_no_outcome() {
    let bench = Bench::with(Options::new()).await;
    let txn = bench.node.begin().await.unwrap();
    bench.store.run(&txn, |()| ()).await.unwrap();
    work(&txn, &[&bench.other]).await;
    txn.commit().await.unwrap();
    assert_eq!(["prepare", "commit", "rollback"].map(|it| bench.shelf.count_calls(it)), [1, 0, 0]);
}

#[tokio::test]
async fn an_outcome_is_sent_again_until_the_store_takes_it() {
    let plain =
        [RETRY, ASYNC, RMERR, NOTA, INVAL, PROTO, RMFAIL, UNDEFINED].map(|it| it.to_string());
    for answer in plain.into_iter().chain([format!("{RMFAIL} after")]) {
        let bench = Bench::answering("commit", &answer).await;
        assert!(bench.transact(Company::Other).await.unwrap().is_commit());
        assert_eq!(bench.shelf.count_calls("commit"), 2, "{answer}");
        bench.expect(&[1], 0).await;

        let bench = Bench::answering("rollback", &answer).await;
        aborted(bench.transact(Company::Veto).await);
        assert_eq!(bench.shelf.count_calls("rollback"), 2, "{answer}");
        bench.expect(&[], 0).await;
    }
}

#[tokio::test]
async fn a_heuristic_outcome_is_damage_unless_it_agrees_and_is_forgotten_only_once_recorded() {
    for code in [HEURMIX, HEURRB, HEURCOM, HEURHAZ] {
        for (call, company, agrees) in
            [("commit", Company::Other, HEURCOM), ("rollback", Company::Veto, HEURRB)]
        {
            let (bench, is_damage) = (Bench::answering(call, code).await, code != agrees);
            assert_eq!(bench.transact(company).await.unwrap().is_commit(), call == "commit");
            assert_eq!(bench.shelf.count_calls("forget"), usize::from(!is_damage), "{call} {code}");
            if is_damage {
                assert_says!(bench.node.damage()[0].detail, "XA_HEUR");
            }
            bench.expect(&[1][..(code == HEURCOM).into()], is_damage.into()).await;
        }
    }
}

#[tokio::test]
async fn a_failed_forget_is_repeated_and_a_commit_that_finds_its_work_undone_is_damage() {
    let bench = Bench::answering("commit", HEURCOM).await;
    bench.shelf.next("forget", RMERR);
    assert!(bench.transact(Company::Other).await.unwrap().is_commit());
    bench.expect(&[1], 0).await;

    for list_fails in [false, true] {
        let bench = Bench::answering("commit", 100).await;
        if list_fails {
            bench.shelf.next("recover", RMFAIL);
        }
        assert!(bench.transact(Company::Other).await.unwrap().is_commit());
        bench.expect(&[], 1).await;
    }
}

#[tokio::test]
async fn a_store_that_is_alone_prepares_so_that_a_lost_reply_leaves_no_doubt() {
    for answer in [RMFAIL.to_string(), format!("{RMFAIL} after")] {
        let bench = Bench::answering("commit", &answer).await;
        assert!(bench.transact(Company::Alone).await.unwrap().is_commit(), "{answer}");
        assert_eq!(bench.shelf.count_calls("prepare"), 1);
        bench.expect(&[1], 0).await;
    }
}
