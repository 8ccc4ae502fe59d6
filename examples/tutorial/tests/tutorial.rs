//! Follows docs/tutorial.md.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use dtm_tests::rig::Database;
use dtm_tests::server::Server;
use dtm_tests::site::own_address;
use dtm_tests::{eventually, ms};

/// Dropping it is a `kill -9`.
struct Service(Child);

struct Setting {
    variables: Vec<(&'static str, String)>,
    folder: tempfile::TempDir,
    client: reqwest::Client,
    _server: Server,
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

impl Setting {
    async fn new() -> Self {
        let as_shipped = Server::start("postgres", &["max_prepared_transactions=0"]).await;
        let nats = std::env::var("NATS_URL").expect("scripts/test sets NATS_URL");
        let jetstream = async_nats::jetstream::new(async_nats::connect(&nats).await.unwrap());
        // It is there only if an earlier test has made it.
        let _ = jetstream.delete_stream("ORDERS").await;
        let mut variables = vec![
            ("DATABASE_URL", as_shipped.url.clone()),
            ("STOCK_DATABASE_URL", Database::new("postgres").await.url),
            ("NATS_URL", nats),
            ("DTM_SECRET", "only-for-this-tutorial".into()),
        ];
        let addresses = ["SHOP", "OTHER", "SHOP_LINK", "STOCK", "STOCK_LINK"];
        variables.extend(addresses.map(|it| (it, own_address().to_string())));
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        Self { variables, folder, client, _server: as_shipped }
    }

    /// `service` is the variable that has its address.
    async fn start(&self, program: &str, service: &str) -> Service {
        let mut command = Command::new(program);
        command.envs(self.variables.clone()).env("SHOP", self.address(service));
        let child =
            Service(command.current_dir(&self.folder).stdout(Stdio::null()).spawn().unwrap());
        eventually!(self.client.get(self.url(service, "absent")).send().await.is_ok());
        child
    }

    fn address(&self, service: &str) -> &str {
        &self.variables.iter().find(|(name, _)| *name == service).unwrap().1
    }

    fn url(&self, service: &str, path: &str) -> String {
        format!("http://{}/{path}", self.address(service))
    }

    async fn order(&self, cups: i32) -> Option<u16> {
        let reply = self.client.post(self.url("SHOP", &format!("orders/{cups}"))).send().await;
        Some(reply.ok()?.status().as_u16())
    }

    async fn crash_under_load(&self, shop: Service, after_ms: u64) {
        let kill = async {
            tokio::time::sleep(ms(after_ms)).await;
            drop(shop);
        };
        tokio::join!(kill, async { while self.order(1).await.is_some() {} });
    }

    async fn totals(&self, service: &str) -> Vec<u32> {
        let reply = self.client.get(self.url(service, "totals")).send().await.unwrap();
        reply.text().await.unwrap().split(' ').filter_map(|word| word.parse().ok()).collect()
    }

    /// The cups, if each order has all that follows from it. The first order has no mail.
    async fn settled_cups(&self, service: &str) -> Option<u32> {
        let [orders, cups, events, mails, brews] = self.totals(service).await[..] else {
            return None;
        };
        ([events, mails + 1, brews] == [orders; 3]).then_some(cups)
    }
}

/// Applies a diff whose hunks are parted by `@@`.
fn edit(code: &str, diff: &str) -> String {
    diff.split("@@\n").fold(code.to_owned(), |code, hunk| {
        let without = |sign| {
            let lines = hunk.split_inclusive('\n').filter(|line| !line.starts_with(sign));
            String::from_iter(lines.map(|line| &line[1..]))
        };
        assert_eq!(code.matches(&without('+')).count(), 1, "{hunk}");
        code.replace(&without('+'), &without('-'))
    })
}

#[test]
fn the_page_gives_the_code_that_is_tested() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let read = |file: &str| std::fs::read_to_string(root.join(file)).unwrap();
    let page = read("../../docs/tutorial.md");
    let parts = Vec::from_iter(page.split("```"));
    let mut mains = Vec::<String>::new();
    for [text, block] in parts.as_chunks().0 {
        if let Some(diff) = block.strip_prefix("diff\n") {
            mains.push(edit(mains.last().unwrap(), diff));
        } else if let Some(code) = block.strip_prefix("rust\n") {
            match text.rsplit('`').find(|word| word.starts_with("src/")).unwrap() {
                "src/main.rs" => mains.push(code.into()),
                file => assert_eq!(code, read(file)),
            }
        }
    }
    assert_eq!(mains[0], read("src/first.rs"));
    assert_eq!(mains[mains.len() - 2..], ["src/second.rs", "src/main.rs"].map(read));
}

#[tokio::test]
async fn the_shop_takes_orders_and_survives_its_crashes() {
    let setting = Setting::new().await;
    let first = setting.start(env!("CARGO_BIN_EXE_first-shop"), "SHOP").await;
    assert_eq!([setting.order(2).await, setting.order(0).await], [Some(200), Some(422)]);
    eventually!(setting.totals("SHOP").await == [1, 2, 1, 0, 0]);
    drop(first);

    let second = setting.start(env!("CARGO_BIN_EXE_second-shop"), "SHOP").await;
    assert_eq!([setting.order(3).await, setting.order(0).await], [Some(200), Some(422)]);
    eventually!(setting.totals("SHOP").await == [2, 5, 2, 1, 2]);
    let other = setting.start(env!("CARGO_BIN_EXE_second-shop"), "OTHER").await;
    setting.crash_under_load(second, 300).await;
    eventually!(setting.settled_cups("OTHER").await.is_some());
    let before = setting.totals("OTHER").await[1];
    drop(other);
    assert_eq!(setting.folder.path().read_dir().unwrap().count(), 0, "it has used the disk");

    let _stock = setting.start(env!("CARGO_BIN_EXE_stock"), "STOCK").await;
    for crash in 0..4 {
        let shop = setting.start(env!("CARGO_BIN_EXE_shop"), "SHOP").await;
        assert_eq!([setting.order(3).await, setting.order(500_000).await], [Some(200), Some(422)]);
        setting.crash_under_load(shop, 100 + 37 * crash).await;
    }
    let _shop = setting.start(env!("CARGO_BIN_EXE_shop"), "SHOP").await;
    let agree = async || match setting.settled_cups("SHOP").await {
        Some(cups) => setting.totals("STOCK").await == [cups - before],
        None => false,
    };
    eventually!(agree().await);
}
