//! The console page, in headless Chromium.

use std::process::Command;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, Unsynced, async_trait};
use dtm_lock::{LockManager, Mode};
use dtm_tests::mock::{pair, work};
use dtm_tests::{assert_says, eventually, ms, node_with};

use crate::{HOSTILE, TOKEN, admin, brief};

#[derive(Participant)]
#[participant(name = "rude")]
struct Rude;

#[async_trait]
impl ResourceManager for Rude {
    async fn prepare(&self, _: &Context, (): &mut ()) -> Vote {
        Vote::Prepared
    }

    async fn commit(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        Ack::remember(format!("</td><script>document.title='owned'</script>{}", "long".repeat(40)))
    }

    async fn abort(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        Ack::Forget
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }
}

/// The page's markup after it has run for a while. A screenshot goes to Cargo's folder for tests.
async fn browse(url: String, picture: &str, width: u32) -> String {
    let (profile, mut chromium) = (tempfile::tempdir().unwrap(), Command::new("chromium"));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--no-proxy-server",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    // Chromium's sandbox does not start as root.
    let root = std::os::unix::fs::MetadataExt::uid(&profile.path().metadata().unwrap()) == 0;
    chromium
        .args(root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.arg(format!("--window-size={width},1600"));
    chromium.args(["--virtual-time-budget=30000", "--dump-dom"]);
    chromium.arg(format!("--screenshot={}/{picture}.png", env!("CARGO_TARGET_TMPDIR"))).arg(url);
    let output = tokio::task::spawn_blocking(move || chromium.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_shows_what_is_stuck_and_runs_no_hostile_text() {
    let (_folder, node) = node_with(brief()).await;
    let ((a, b), rude) = (pair(&node).await, node.declare(Rude).await.unwrap());
    let txn = node.transaction().class(HOSTILE).begin().await.unwrap();
    work(&txn, &[&a]).await;
    rude.join(&txn).await.unwrap();
    node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap().leave();
    let id = txn.id();
    txn.commit().await.unwrap();

    let (tables, one, two) = (
        [LockManager::new(), LockManager::new()],
        node.begin().await.unwrap(),
        node.begin().await.unwrap(),
    );
    let lock = async |table: usize, txn| {
        tables[table].owner_for(txn)?.lock("key", Mode::EX).await.map(drop)
    };
    lock(0, &one).await.and(lock(1, &two).await).unwrap();
    let _ = tokio::join!(lock(1, &one), lock(0, &two));
    let (waiter, holder) =
        (node.begin().await.unwrap(), if one.check().is_ok() { &one } else { &two });
    let owner = tables[0].owner_for(&waiter).unwrap();
    tokio::spawn(async move { owner.lock("key", Mode::EX).await.map(drop) });
    eventually!(node.waits().await.len() == 1 && id.began().elapsed().unwrap() > ms(1100));
    let busy = node.clone();
    tokio::spawn(async move {
        while let Ok(txn) = busy.begin().await {
            work(&txn, &[&a, &b]).await;
            let _ = txn.end().await;
        }
    });

    let base = format!("http://{}/dtm/admin/", &admin(&node).await[8..]);
    let page = browse(format!("{base}#token={TOKEN}"), "console", 1300).await;
    assert_says!(
        page,
        id,
        "&lt;img src=x",
        "&lt;script&gt;",
        "<title>dtm console</title>",
        ": ended"
    );
    assert_says!(page, "a cycle of 2 waits", format!("transaction {}", holder.id()), "<path d=\"M");
    assert!(
        !page.contains("<img") && page.matches("<script").count() == 1 && !page.contains(TOKEN)
    );
    assert!(page.contains(r"\u{202e}") && !page.contains('\u{202e}'));
    let page = browse(format!("{base}#token={TOKEN}"), "console-phone", 390).await;
    assert_says!(page, "<button id=\"retry\">", "data-label=\"Waits for\"");
    let page = browse(format!("{base}#token=wrong"), "console-refused", 1300).await;
    assert!(page.contains("that token is wrong") && !page.contains(&id.to_string()));
    node.shutdown().await;
}
