//! Refused messages and failed jobs.

use dtm_net::AdminRoutes;
use dtm_tests::{assert_says, soon};

use super::{Browser, DESKTOP, PHONE, logged_in};
use crate::databases::Db;
use crate::loops::with_failed_jobs;
use crate::outbox::Shop;
use crate::{HOSTILE, TOKEN};

#[derive(Clone, Copy)]
enum Button {
    Show = 1,
    Retry,
    Drop,
}

/// Presses a button of a row, and gives the markup of the answer. After `Drop` it confirms.
fn press(browser: &mut Browser, row: &str, button: Button) -> String {
    browser.click_until(&format!("{row} button:nth-child({})", button as u8), "$('#message').open");
    browser.until("!$('#message-text').textContent.startsWith('Asking')");
    assert!(browser.is_in_view("#message"));
    let answer = browser.value("$('#message-text').innerHTML").to_string();
    if let Button::Drop = button {
        browser.click_until("#message-drop", "$('#message-drop').hidden");
        browser.until_says("#message-text", "Done");
    }
    browser.click_until("#message-close", "!$('#message').open");
    answer
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_message_is_shown_retried_and_dropped() {
    let db = Db::new("postgres").await;
    let shop = Shop::open("shop", &db, "nats").await;
    let id = shop.refused(shop.publish(&[HOSTILE.as_bytes(), b"1"]).await[0]).await;
    let (mut browser, to) = (logged_in(&shop.node, DESKTOP).await, shop.place.at("missing"));
    browser.until_says("#refused", &id);
    assert_says!(browser.text("body"), "shop · no log", "Outboxes", "Held", to);
    let row = "#refused tbody tr";
    let shown = press(&mut browser, row, Button::Show);
    assert_says!(shown, to, "color: red", "&lt;img src=x", "u{202e}");
    press(&mut browser, row, Button::Retry);
    assert_says!(press(&mut browser, row, Button::Drop), "lost for good");
    browser.until(&format!("!$('#refused').textContent.includes('{id}')"));
    assert_eq!(browser.value("document.title"), "dtm console");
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
async fn a_failed_job_is_shown_retried_and_dropped_unless_the_routes_only_read() {
    let db = Db::new("sqlite").await;
    let (node, jobs, ids) = with_failed_jobs(&db).await;
    let routes = AdminRoutes::new(node.admin(), TOKEN).unwrap().listen("127.0.0.1:0").await;
    let url = format!("http://{}/dtm/admin/#token={TOKEN}", routes.unwrap());
    let mut browser = Browser::open(&url, DESKTOP);
    browser.until_says("#failed", "cannot send 3");
    assert_says!(browser.text("body"), "read-only", "Jobs", "held-up", ids[2]);
    assert_eq!(
        browser
            .value("[...document.querySelectorAll('button')].some((it) => it.checkVisibility())"),
        false
    );

    browser = logged_in(&node, PHONE).await;
    let row = |number| format!("#failed tbody tr:nth-child({number})");
    assert_says!(press(&mut browser, &row(1), Button::Show), "&lt;img src=x");
    assert_eq!(browser.value("document.documentElement.scrollWidth"), PHONE.0);
    press(&mut browser, &row(2), Button::Retry);
    press(&mut browser, &row(1), Button::Drop);
    browser.until("$('#failed tbody').rows.length === 1");
    assert_eq!(browser.value("document.title"), "dtm console");
    let queue = &jobs.admin().queues().await.unwrap()[0];
    assert_eq!((queue.due, queue.failed), (1, 1));
}
