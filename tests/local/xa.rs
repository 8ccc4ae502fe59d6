//! The XA routes' return codes. `scripts/test jta` has the tests with a real coordinator.

use dtm_core::rm::Declared;
use dtm_core::{Decision, Node, TxnId, Unsynced};
use dtm_net::XaGateway;
use dtm_tests::disk::Memory;
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::ms;
use serde_json::{Value, json};

const TOKEN: &str = "a-token-for-the-tests";
const JOIN: u32 = 0x20_0000;
const SUSPEND: u32 = 0x200_0000;
const SUCCESS: u32 = 0x400_0000;
const RESUME: u32 = 0x800_0000;

struct Gateway {
    node: Node,
    store: Declared<Mock>,
    url: String,
    client: reqwest::Client,
    disk: Memory,
}

impl Gateway {
    async fn new() -> Self {
        Self::open(Memory::default(), Mock::new("store")).await
    }

    async fn restart(self) -> Self {
        dtm_core::testing::crash(&self.node);
        Self::open(self.disk, Mock::clone(&self.store)).await
    }

    async fn open(disk: Memory, store: Mock) -> Self {
        let node = disk.open(Node::builder().acknowledgement_timeout(ms(200))).await;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/dtm/xa/v1", listener.local_addr().unwrap());
        tokio::spawn(
            axum::serve(listener, XaGateway::new(&node, TOKEN).unwrap().into_router())
                .into_future(),
        );
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        Self { store: store.on(&node).await, node, url, client, disk }
    }

    async fn listed(&self) -> usize {
        self.plain("recover", "", "XA_OK").await["xids"].as_array().unwrap().len()
    }

    /// Makes a call, and requires this return code.
    async fn call(&self, verb: &str, gtrid: &str, mut body: Value, code: &str) -> Value {
        body["xid"] = json!({ "format_id": 7, "gtrid": gtrid, "bqual": "" });
        let request = self.client.post(format!("{}/{verb}", self.url)).bearer_auth(TOKEN);
        let response =
            request.header("content-type", "application/json").body(body.to_string()).send().await;
        let reply: Value = serde_json::from_str(&response.unwrap().text().await.unwrap()).unwrap();
        assert_eq!(reply["name"], code, "{verb} {body}: {reply}");
        reply
    }

    async fn plain(&self, verb: &str, gtrid: &str, code: &str) -> Value {
        self.call(verb, gtrid, json!({}), code).await
    }

    /// Starts, works and ends.
    async fn work(&self, gtrid: &str) -> TxnId {
        let token =
            self.plain("start", gtrid, "XA_OK").await["token"].as_str().unwrap().parse().unwrap();
        let branch = self.node.start_branch::<Unsynced>(token).await.unwrap();
        work(&branch, &[&self.store]).await;
        let id = branch.id();
        branch.leave();
        self.call("end", gtrid, json!({ "flags": SUCCESS }), "XA_OK").await;
        id
    }
}

#[tokio::test]
async fn calls_out_of_turn_and_bad_input_get_the_standards_codes() {
    let xa = Gateway::new().await;
    for verb in ["end", "prepare", "commit", "rollback", "forget", "token"] {
        xa.plain(verb, "01", "XAER_NOTA").await;
    }
    for gtrid in ["", "zz", &"00".repeat(65)] {
        xa.plain("start", gtrid, "XAER_INVAL").await;
    }
    let mut tokens = vec![xa.plain("start", "01", "XA_OK").await["token"].take()];
    for (verb, flags, code) in [
        ("start", 0, "XAER_DUPID"),
        ("start", 1, "XAER_INVAL"),
        ("start", RESUME, "XAER_PROTO"),
        ("prepare", 0, "XAER_PROTO"),
        ("commit", 0, "XAER_PROTO"),
        ("end", SUSPEND, "XA_OK"),
        ("start", RESUME, "XA_OK"),
        ("start", JOIN, "XA_OK"),
        ("end", SUCCESS, "XA_OK"),
        ("end", SUCCESS, "XA_OK"),
        ("end", SUCCESS, "XAER_PROTO"),
        ("prepare", 0, "XA_RDONLY"),
    ] {
        let mut reply =
            xa.call(verb, "01", json!({ "flags": flags, "unused_tokens": tokens }), code).await;
        tokens.extend(reply.get_mut("token").map(Value::take));
    }

    xa.plain("start", "02", "XA_OK").await;
    xa.call("end", "02", json!({ "flags": SUCCESS }), "XA_OK").await;
    xa.plain("prepare", "02", "XA_RBPROTO").await;
    xa.call("start", "03", json!({ "timeout_seconds": 1 }), "XA_OK").await;
    tokio::time::sleep(ms(1100)).await;
    xa.call("end", "03", json!({ "flags": SUCCESS }), "XA_RBTIMEOUT").await;
    xa.plain("rollback", "03", "XA_OK").await;

    assert_eq!(xa.client.post(format!("{}/recover", xa.url)).send().await.unwrap().status(), 401);
    let description =
        xa.client.get(format!("{}/openapi.json", xa.url)).send().await.unwrap().text().await;
    let description: Value = serde_json::from_str(&description.unwrap()).unwrap();
    for path in description["paths"].as_object().unwrap().keys() {
        assert_eq!(
            xa.client.post(xa.url.replace("/dtm/xa/v1", path)).send().await.unwrap().status(),
            401
        );
    }
    xa.node.shutdown().await;
    xa.plain("commit", "01", "XAER_RMFAIL").await;
    xa.plain("recover", "01", "XAER_RMFAIL").await;
}

#[tokio::test]
async fn heuristic_outcomes_are_listed_until_they_are_forgotten() {
    let xa = Gateway::new().await;
    for (gtrid, forced, verb, code) in [
        ("01", Some(Decision::Abort), "commit", "XA_HEURRB"),
        ("02", Some(Decision::Commit), "rollback", "XA_HEURCOM"),
        ("03", None, "commit", "XA_HEURMIX"),
    ] {
        let id = xa.work(gtrid).await;
        xa.plain("prepare", gtrid, "XA_OK").await;
        xa.plain("forget", gtrid, "XAER_PROTO").await;
        match forced {
            Some(decision) => xa.node.admin().force(id, decision).await.unwrap(),
            None => xa.store.next("commit", Act::Missing),
        }
        xa.plain(verb, gtrid, code).await;
        xa.plain(verb, gtrid, code).await;
        let listed = json!([{ "format_id": 7, "gtrid": gtrid, "bqual": "" }]);
        assert_eq!(xa.plain("recover", "", "XA_OK").await["xids"], listed);
        xa.plain("forget", gtrid, "XA_OK").await;
        dtm_tests::eventually!(xa.plain("recover", "", "XA_OK").await["xids"] == json!([]));
    }
    xa.work("04").await;
    xa.store.next("one_phase", Act::Unknowable);
    xa.call("commit", "04", json!({ "one_phase": true }), "XA_HEURHAZ").await;
    assert_eq!(xa.node.damage().len(), 3);
}

#[tokio::test]
async fn a_one_phase_commit_reports_damage_until_it_is_forgotten_also_after_a_restart() {
    let mut xa = Gateway::new().await;
    xa.work("01").await;
    xa.store.next("one_phase", Act::Decline);
    xa.store.next("commit", Act::Missing);
    xa.call("commit", "01", json!({ "one_phase": true }), "XA_HEURMIX").await;
    xa.work("02").await;
    xa.store.next("one_phase", Act::Unknowable);
    xa.call("commit", "02", json!({ "one_phase": true }), "XA_HEURHAZ").await;
    for (left, gtrid, code) in [(2, "01", "XA_HEURMIX"), (1, "02", "XA_HEURHAZ")] {
        xa = xa.restart().await;
        assert_eq!(xa.listed().await, left);
        xa.plain("commit", gtrid, code).await;
        xa.plain("forget", gtrid, "XA_OK").await;
    }
    assert_eq!(xa.restart().await.listed().await, 0);
}

#[tokio::test]
async fn what_was_answered_with_a_store_down_is_not_listed_again() {
    for verb in ["commit", "rollback", "forget"] {
        let xa = Gateway::new().await;
        let id = xa.work("01").await;
        xa.plain("prepare", "01", "XA_OK").await;
        xa.store.store().down = true;
        if verb == "forget" {
            xa.node.admin().force(id, Decision::Abort).await.unwrap();
        }
        xa.plain(verb, "01", "XA_OK").await;
        assert_eq!(xa.listed().await, 0, "{verb}");
        let xa = xa.restart().await;
        assert_eq!(xa.listed().await, 0, "{verb}, after a restart");
        xa.store.store().down = false;
        dtm_tests::eventually!({
            xa.node.recover().await;
            xa.store.store().prepared.is_empty()
        });
        assert_eq!(xa.store.has(id), verb == "commit");
    }
}

#[tokio::test]
async fn an_xid_that_is_still_being_rolled_back_cannot_start_again() {
    let xa = Gateway::new().await;
    xa.work("01").await;
    xa.plain("prepare", "01", "XA_OK").await;
    xa.store.store().down = true;
    xa.plain("rollback", "01", "XA_OK").await;
    xa.plain("start", "01", "XAER_DUPID").await;
}
