//! The console page, in a real browser.

mod browser;
mod failures;
mod outages;

use browser::{Browser, DESKTOP, PHONE};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, Node, TxnId, Unsynced, async_trait};
use dtm_lock::{LockManager, Mode};
use dtm_tests::mock::{Mock, pair, work};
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

async fn page_of(node: &Node) -> String {
    format!("http://{}/dtm/admin/", &admin(node).await[8..])
}

async fn logged_in(node: &Node, size: (u32, u32)) -> Browser {
    Browser::open(&format!("{}#token={TOKEN}", page_of(node).await), size)
}

fn link_to(id: TxnId) -> String {
    format!("a[href='#{id}']")
}

#[tokio::test(flavor = "multi_thread")]
async fn it_shows_what_is_stuck_and_runs_no_hostile_text() {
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
            tokio::time::sleep(ms(20)).await;
        }
    });

    let mut browser = logged_in(&node, DESKTOP).await;
    browser.until_says("#deadlocks", "a cycle of 2 waits");
    browser.until_says("#waits", format!("transaction {}", holder.id()));
    browser.until("$('#rate path').getAttribute('d').startsWith('M')");
    browser.click_until(&link_to(id), "location.hash");
    browser.until_says("#tree", ": ended");
    let page = browser.value("document.documentElement.outerHTML").as_str().unwrap().to_owned();
    assert_says!(
        page,
        "&lt;img src=x",
        "&lt;script&gt;",
        "<title>dtm console</title>",
        r"\u{202e}"
    );
    assert!(!page.contains("<img") && page.matches("<script").count() == 1);
    assert!(!page.contains(TOKEN) && !page.contains('\u{202e}'));
    dtm_core::testing::crash(&node);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_opens_in_view_at_each_click_and_says_when_it_has_finished() {
    for size in [DESKTOP, PHONE] {
        let (_folder, node) = node_with(brief()).await;
        let mut txns = Vec::new();
        for _ in 0..60 {
            txns.push(node.transaction().no_timeout().begin().await.unwrap());
        }
        let mut browser = logged_in(&node, size).await;
        browser.until("$('#unfinished tbody').rows.length === 60");
        assert_eq!(
            browser.value(&format!("document.documentElement.scrollWidth <= {}", size.0)),
            true
        );
        // Each press outlasts a refresh.
        for txn in [&txns[0], &txns[59], &txns[30]] {
            browser.press(&link_to(txn.id()), 1_100);
            browser.until_says("#tree", format!("dtm resolve {}", txn.id()));
            assert!(browser.is_in_view("#txn"));
            browser.click_until("#txn-close", "!$('#txn').open");
        }
        let (link, age) = (link_to(txns[30].id()), "$('#unfinished td:nth-child(3)').textContent");
        browser.value(&format!(
            "[$({link:?}).focus(), getSelection().selectAllChildren($({link:?}))]"
        ));
        let before = browser.value(age);
        txns.remove(0).commit().await.unwrap();
        browser.until(&format!("{age} !== {before} && $('#unfinished tbody').rows.length === 59"));
        let kept = browser.value("[document.activeElement.textContent, String(getSelection())]");
        let chosen = txns.remove(29);
        assert_eq!(kept, serde_json::json!([chosen.id().to_string(), chosen.id().to_string()]));

        browser.press(&link, 0);
        browser.until_says("#tree", "Next step");
        chosen.commit().await.unwrap();
        browser.until_says("#tree", "This transaction has finished.");
        assert!(!browser.text("#txn").contains("dtm resolve"));
        browser.value("location.hash = '0000000000'");
        browser.until_says("#tree", "no unfinished transaction matches");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_gives_its_counts_which_do_not_outlast_the_outage() {
    let ((_folder, node), mock) = (node_with(brief()).await, Mock::new("to"));
    let (from, to) = (Mock::new("from").on(&node).await, mock.on(&node).await);
    let get_stuck = async || {
        mock.store().down = true;
        let txn = node.begin().await.unwrap();
        work(&txn, &[&from, &to]).await;
        let id = txn.id();
        txn.commit().await.map(|()| id).unwrap()
    };
    let (first, mut browser) = (get_stuck().await, logged_in(&node, PHONE).await);
    browser.click_until("#retry", "$('#retried').textContent");
    browser.until_says("#retried", "0 finished, 1 still unfinished");
    mock.store().down = false;
    eventually!(node.admin().retry(first).is_err() || node.find(first).is_none());
    browser.until_says("#unfinished", get_stuck().await);
    browser.until("!$('#retried').textContent");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_token_is_called_wrong_and_can_be_typed_again() {
    let node = Node::new("shop");
    let mut browser = Browser::open(&format!("{}#token=%E2%", page_of(&node).await), PHONE);
    browser.until_says("#login", "That token is wrong");
    let log_in = |browser: &mut Browser, token: &str| {
        browser.reload();
        browser.click_until("#token", "document.activeElement.id === 'token'");
        browser.paste(token);
        browser.click_until("#login button", "!$('#token').value");
    };
    for wrong in [TOKEN.replace('-', "–"), "another-token-altogether".into()] {
        log_in(&mut browser, &wrong);
        browser.until_says("#login", "That token is wrong");
    }
    log_in(&mut browser, &format!(" {TOKEN} "));
    browser.until_says("#health", "healthy");
}
