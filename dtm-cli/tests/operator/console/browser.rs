//! Headless Chromium, with a mouse and a keyboard.

use std::io::{BufRead, BufReader, Split, Write};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::sleep;
use std::time::Instant;

use dtm_tests::{PATIENCE, ms};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const DESKTOP: (u32, u32) = (1300, 800);
pub const PHONE: (u32, u32) = (390, 700);

/// Its calls block, so the node needs a runtime with workers.
pub struct Browser {
    chromium: Child,
    answers: Split<BufReader<ChildStdout>>,
    session: Value,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str, (width, height): (u32, u32)) -> Self {
        let (mut command, profile) = (Command::new("sh"), tempfile::tempdir().unwrap());
        // It reads its commands from 3, and answers on 4.
        command.args(["-c", "exec chromium \"$@\" 3<&0 4>&1 >&2", "sh", "--remote-debugging-pipe"]);
        command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]);
        command.args(["--disable-background-networking", "--disable-component-update"]);
        command.args(["--disable-sync", "--no-proxy-server"]);
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        // Chromium's sandbox does not start as root.
        command.args((profile.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut chromium = command.spawn().unwrap();
        let answers = BufReader::new(chromium.stdout.take().unwrap()).split(0);
        let mut browser = Self { chromium, answers, session: Value::Null, _profile: profile };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let target = json!({ "targetId": target["targetId"], "flatten": true });
        browser.session = browser.call("Target.attachToTarget", target)["sessionId"].take();
        let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500 });
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// The value of an expression, in which `$` finds an element by its selector.
    pub fn value(&mut self, expression: &str) -> Value {
        let expression = format!("(($) => {expression})((it) => document.querySelector(it))");
        let request = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", request)["result"]["value"].take()
    }

    /// Waits until the expression is true.
    #[track_caller]
    pub fn until(&mut self, expression: &str) {
        let start = Instant::now();
        while self.value(&format!("Boolean({expression})")) != true {
            assert!(start.elapsed() < PATIENCE, "not {expression}, in {}", self.text("body"));
            sleep(ms(50));
        }
    }

    /// Waits until the element shows these words.
    #[track_caller]
    pub fn until_says(&mut self, selector: &str, words: impl ToString) {
        let words = json!(words.to_string());
        self.until(&format!(
            "$({selector:?}).checkVisibility() && $({selector:?}).innerText.includes({words})"
        ));
    }

    pub fn text(&mut self, selector: &str) -> String {
        self.value(&format!("$({selector:?}).innerText")).as_str().unwrap_or_default().into()
    }

    /// Whether the whole element is on the screen.
    pub fn is_in_view(&mut self, selector: &str) -> bool {
        let inside = "it.height && it.top >= 0 && it.left >= 0 && it.bottom <= innerHeight && it.right <= innerWidth";
        self.value(&format!("[$({selector:?}).getBoundingClientRect()].every((it) => {inside})"))
            == true
    }

    /// Scrolls to the element, and holds the button down on it for `millis`.
    #[track_caller]
    pub fn press(&mut self, selector: &str, millis: u64) {
        self.until(&format!("$({selector:?}).checkVisibility()"));
        self.value(&format!("$({selector:?}).scrollIntoView({{ block: 'center' }})"));
        let middle = "[it.x + it.width / 2, it.y + it.height / 2]";
        let place = self.value(&format!("((it) => {middle})($({selector:?}).getClientRects()[0])"));
        for (kind, pause) in [("mousePressed", millis), ("mouseReleased", 0)] {
            let event = json!({ "type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1 });
            self.call("Input.dispatchMouseEvent", event);
            sleep(ms(pause));
        }
    }

    /// Clicks until the expression is true. The page may move under the mouse while its sections appear.
    #[track_caller]
    pub fn click_until(&mut self, selector: &str, expression: &str) {
        for _ in 0..5 {
            self.press(selector, 0);
            if self.value(&format!("Boolean({expression})")) == true {
                return;
            }
        }
        panic!("a click on {selector} does not make {expression}, in {}", self.text("body"));
    }

    pub fn paste(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
    }

    pub fn reload(&mut self) {
        self.value("(document.body.id = 'old') && location.reload()");
        self.until("document.body.id === ''");
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut command = json!({ "id": 1, "method": method });
        command["params"] = params;
        if !self.session.is_null() {
            command["sessionId"] = self.session.clone();
        }
        write!(self.chromium.stdin.as_ref().unwrap(), "{command}\0").unwrap();
        let parse =
            |bytes: std::io::Result<Vec<u8>>| serde_json::from_slice(&bytes.unwrap()).unwrap();
        let answer = self.answers.by_ref().map(parse).find(|it: &Value| it["id"] == 1);
        answer.unwrap_or_default()["result"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It quits when its commands end.
        drop(self.chromium.stdin.take());
        let _ = self.chromium.wait();
    }
}
