//! A service that is stopped, killed and started again.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use dtm_core::Node;
use dtm_net::AdminRoutes;
use dtm_tests::mock::{pair, work};
use dtm_tests::ms;
use dtm_tests::proxy::Proxy;

use super::{Browser, PHONE};
use crate::TOKEN;

const LOG: &str = "DTM_TEST_CONSOLE_LOG";

struct Service {
    process: Child,
    address: std::net::SocketAddr,
}

impl Service {
    fn start(log: &Path) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--ignored", "--nocapture", "--exact", "console::outages::service"]);
        let mut process = command.env(LOG, log).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        let address =
            lines.find_map(|line| line.unwrap().split_once("listens on ")?.1.parse().ok());
        Self { process, address: address.unwrap() }
    }

    fn signal(&self, name: &str) {
        let sent = Command::new("kill").args([name, &self.process.id().to_string()]).status();
        assert!(sent.unwrap().success());
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[tokio::test]
#[ignore = "the process that the other test starts and kills"]
async fn service() {
    let node = Node::open(std::env::var(LOG).unwrap()).await.unwrap();
    let (a, b) = pair(&node).await;
    let address = AdminRoutes::new(node.admin(), TOKEN).unwrap().listen("127.0.0.1:0").await;
    println!("listens on {}", address.unwrap());
    loop {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a, &b]).await;
        txn.commit().await.unwrap();
        tokio::time::sleep(ms(20)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn old_figures_say_their_age_and_an_outage_is_a_gap_in_the_plots() {
    let log = tempfile::tempdir().unwrap();
    let mut service = Service::start(log.path());
    let proxy = Proxy::to(service.address).await;
    let mut browser =
        Browser::open(&format!("http://{}/dtm/admin/#token={TOKEN}", proxy.address), PHONE);
    let strokes = "$('#rate path').getAttribute('d').split('M').length - 1";
    let is_live = "/^commits \\d/.test($('#rate-legend').textContent) && $('#health').textContent === 'healthy'";
    browser.until(is_live);
    for signal in ["-STOP", "-KILL"] {
        let before = browser.value(strokes);
        service.signal(signal);
        browser.until("/These figures are ([4-9]|\\d\\d)\\ss old/.test($('#stale').textContent)");
        browser.value("scrollTo(0, document.body.scrollHeight)");
        assert!(browser.is_in_view("#stale") && browser.value("scrollY > 0") == true);
        assert_eq!(browser.text("#health"), "unknown");
        assert!(browser.text("#rate-legend").starts_with("commits –"));
        if signal == "-STOP" {
            service.signal("-CONT");
        } else {
            service = Service::start(log.path());
            proxy.point_at(service.address);
        }
        browser.until(&format!("{is_live} && !$('#stale').textContent && {strokes} > {before}"));
    }
}
