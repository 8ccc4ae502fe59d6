//! The console page, in headless Chromium.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, Unsynced, async_trait};
use dtm_lock::{LockManager, Mode};
use dtm_tests::mock::{pair, work};
use dtm_tests::{assert_says, eventually, ms, node_with, soon};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::databases::Db;
use crate::outbox::Shop;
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

/// Gives `chromium` its arguments, and a profile that must outlive it.
fn set_up(chromium: &mut Command, width: u32) -> TempDir {
    let profile = tempfile::tempdir().unwrap();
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
    profile
}

/// What an asynchronous `script` gives in the page. It may use `until`, which waits for a value.
fn operate(url: &str, script: &str) -> Value {
    let mut chromium = Command::new("sh");
    // It reads its commands from 3, and answers on 4.
    chromium.args(["-c", "exec chromium \"$@\" 3<&0 4>&1 >&2", "sh", "--remote-debugging-pipe"]);
    let _profile = set_up(&mut chromium, 1300);
    chromium.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = chromium.spawn().unwrap();
    let mut commands = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).split(0);
    let mut call = |mut command: Value| {
        command["id"] = 1.into();
        write!(commands, "{command}\0").unwrap();
        let parse = |bytes: std::io::Result<Vec<u8>>| {
            serde_json::from_slice::<Value>(&bytes.unwrap()).unwrap()
        };
        answers.by_ref().map(parse).find(|it| it["id"] == 1).unwrap_or_default()["result"].take()
    };
    let target =
        call(json!({ "method": "Target.createTarget", "params": { "url": "about:blank" } }));
    let params = json!({ "targetId": target["targetId"], "flatten": true });
    let session =
        call(json!({ "method": "Target.attachToTarget", "params": params }))["sessionId"].take();
    call(json!({ "sessionId": session, "method": "Page.navigate", "params": { "url": url } }));
    let expression = format!(
        "(async () => {{ const end = Date.now() + 90000; const until = async (look) => {{ \
         while (!look()) {{ if (Date.now() > end) throw `${{look}} in ${{document.body.innerText}}`; \
         await new Promise((go) => setTimeout(go, 20)); }} return look(); }}; {script} }})()"
    );
    let params = json!({ "expression": expression, "awaitPromise": true, "returnByValue": true });
    let mut given =
        call(json!({ "sessionId": session, "method": "Runtime.evaluate", "params": params }));
    call(json!({ "method": "Browser.close" }));
    child.wait().unwrap();
    assert!(given["exceptionDetails"].is_null(), "{given}");
    given["result"]["value"].take()
}

/// The page's markup after it has run for a while. A screenshot goes to Cargo's folder for tests.
async fn browse(url: String, picture: &str, width: u32) -> String {
    let mut chromium = Command::new("chromium");
    let _profile = set_up(&mut chromium, width);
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
        !page.contains("<img") && page.matches("<script").count() == 2 && !page.contains(TOKEN)
    );
    assert!(page.contains(r"\u{202e}") && !page.contains('\u{202e}'));
    let page = browse(format!("{base}#token={TOKEN}"), "console-phone", 390).await;
    assert_says!(page, "<button id=\"retry\">", "data-label=\"Waits for\"");
    let page = browse(format!("{base}#token=wrong"), "console-refused", 1300).await;
    assert!(page.contains("that token is wrong") && !page.contains(&id.to_string()));
    node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_shows_retries_and_drops_a_refused_message() {
    let db = Db::new("postgres").await;
    let shop = Shop::open("shop", &db, "nats").await;
    let id = shop.refused(shop.publish(&[HOSTILE.as_bytes(), b"1"]).await[0]).await;
    let url = format!("http://{}/dtm/admin/#token={TOKEN}", &admin(&shop.node).await[8..]);
    let script = r##"
        const find = (selector) => document.querySelector(selector);
        const row = await until(() => find("#refused tr"));
        const press = async (place) => {
            row.querySelectorAll("button")[place].click();
            await until(() => !find("#message-text").textContent.startsWith("Asking"));
            return find("#message-text").innerHTML;
        };
        const seen = { page: document.body.innerText, shown: await press(0), retried: await press(1), risk: await press(2) };
        find("#message-drop").click();
        await until(() => !row.isConnected);
        return { ...seen, title: document.title };"##;
    let seen = tokio::task::spawn_blocking(move || operate(&url, script)).await.unwrap();
    let to = shop.place.at("missing");
    assert_says!(seen["page"], "shop · no log", "Refused messages", "Held", id, to);
    assert_says!(seen["shown"], to, "color: red", "&lt;img src=x", "u{202e}");
    assert_says!(seen["risk"], "lost for good");
    assert_eq!(seen["title"], "dtm console");
    let repairs =
        shop.node.admin().repairs().into_iter().map(|it| format!("{} {}", it.operator, it.action));
    let expected =
        ["retried", "dropped"].map(|verb| format!("the console {verb} message {id} for `broker`"));
    assert_eq!(Vec::from_iter(repairs), expected);

    shop.place.add("missing").await;
    soon(shop.node.outboxes_emptied()).await.unwrap();
    assert_eq!(shop.place.bodies("missing").await, ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_shows_retries_and_drops_a_failed_job() {
    let db = Db::new("sqlite").await;
    let (node, jobs, ids) = crate::loops::with_failed_jobs(&db).await;
    let url = format!("http://{}/dtm/admin/#token={TOKEN}", &admin(&node).await[8..]);
    let script = r##"
        const find = (selector) => document.querySelector(selector);
        const rows = [...(await until(() => find("#failed tr"))).parentElement.children];
        const press = async (row, place) => {
            rows[row].querySelectorAll("button")[place].click();
            await until(() => !find("#message-text").textContent.startsWith("Asking"));
            return find("#message-text").innerHTML;
        };
        const seen = { page: document.body.innerText, shown: await press(0, 0), retried: await press(1, 1), risk: await press(0, 2) };
        find("#message-drop").click();
        await until(() => !rows[0].isConnected);
        return { ...seen, title: document.title };"##;
    let seen = tokio::task::spawn_blocking(move || operate(&url, script)).await.unwrap();
    assert_says!(
        seen["page"],
        "Failed jobs",
        "Consumers and jobs",
        "held-up",
        ids[2],
        "cannot send 3"
    );
    assert_says!(seen["shown"], "&lt;img src=x");
    assert_eq!(seen["title"], "dtm console");
    let queue = &jobs.admin().queues().await.unwrap()[0];
    assert_eq!((queue.due, queue.failed), (1, 1));
}
