//! Follows docs/tutorial.md.

use std::path::Path;
use std::process::{Child, Command};

use dtm_tests::rig::Database;
use dtm_tests::site::own_address;
use dtm_tests::{eventually, ms};

/// Dropping it is a `kill -9`.
struct Service(Child);

struct Setting {
    variables: Vec<(&'static str, String)>,
    folder: tempfile::TempDir,
    client: reqwest::Client,
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

impl Setting {
    async fn new() -> Self {
        let db = Database::new("postgres").await;
        let nats = std::env::var("NATS_URL").expect("scripts/test sets NATS_URL");
        let jetstream = async_nats::jetstream::new(async_nats::connect(&nats).await.unwrap());
        // It is there only if an earlier test has made it.
        let _ = jetstream.delete_stream("ORDERS").await;
        let secret = "only-for-this-tutorial".into();
        let mut variables =
            vec![("DATABASE_URL", db.url), ("NATS_URL", nats), ("DTM_SECRET", secret)];
        variables.extend(
            ["SHOP", "SHOP_LINK", "STOCK", "STOCK_LINK"].map(|it| (it, own_address().to_string())),
        );
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        Self { variables, folder: tempfile::tempdir().unwrap(), client }
    }

    async fn start(&self, program: &str, service: &str) -> Service {
        let mut command = Command::new(program);
        let child = Service(
            command.envs(self.variables.clone()).current_dir(&self.folder).spawn().unwrap(),
        );
        eventually!(self.client.get(self.url(service, "absent")).send().await.is_ok());
        child
    }

    fn url(&self, service: &str, path: &str) -> String {
        format!(
            "http://{}/{path}",
            self.variables.iter().find(|(name, _)| *name == service).unwrap().1
        )
    }

    async fn order(&self, cups: i32) -> Option<u16> {
        let reply = self.client.post(self.url("SHOP", &format!("orders/{cups}"))).send().await;
        Some(reply.ok()?.status().as_u16())
    }

    async fn totals(&self, service: &str) -> Vec<u32> {
        let text = self
            .client
            .get(self.url(service, "totals"))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        text.split(' ').filter_map(|word| word.parse().ok()).collect()
    }
}

#[test]
fn the_page_has_the_code_that_is_tested() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let read = |file| std::fs::read_to_string(root.join(file)).unwrap();
    let (page, code) = (
        read("../../docs/tutorial.md"),
        ["src/first.rs", "src/main.rs", "src/bin/stock.rs"].map(read),
    );
    let blocks = Vec::from_iter(
        page.split("```rust\n").skip(1).map(|rest| rest.split("```").next().unwrap()),
    );
    assert!(blocks.len() >= 5);
    for part in blocks.iter().flat_map(|block| block.split("\n\n")) {
        assert!(code.iter().any(|file| file.contains(part)), "{part}");
    }
}

#[tokio::test]
async fn the_shop_takes_orders_and_survives_its_crashes() {
    let setting = Setting::new().await;
    let first = setting.start(env!("CARGO_BIN_EXE_first-shop"), "SHOP").await;
    assert_eq!([setting.order(2).await, setting.order(0).await], [Some(200), Some(422)]);
    eventually!(setting.totals("SHOP").await == [1, 1, 2]);
    drop(first);

    let _stock = setting.start(env!("CARGO_BIN_EXE_stock"), "STOCK").await;
    for crash in 0..5 {
        let shop = setting.start(env!("CARGO_BIN_EXE_shop"), "SHOP").await;
        assert_eq!([setting.order(3).await, setting.order(500_000).await], [Some(200), Some(422)]);
        let kill = async {
            tokio::time::sleep(ms(100 + 37 * crash)).await;
            drop(shop);
        };
        tokio::join!(kill, async { while setting.order(1).await.is_some() {} });
    }
    let _shop = setting.start(env!("CARGO_BIN_EXE_shop"), "SHOP").await;
    let agree = async || {
        let [orders, events, cups] = setting.totals("SHOP").await[..] else { panic!("no totals") };
        orders > 6 && events == orders && setting.totals("STOCK").await == [cups - 2]
    };
    eventually!(agree().await);
}
