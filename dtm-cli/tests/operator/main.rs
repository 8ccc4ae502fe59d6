//! The `dtm` binary and the console, as an operator uses them.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod brokers;
mod commands;
mod console;
mod databases;
mod loops;
mod objects;
mod outbox;
mod runbook;
mod tables;
mod typed;
mod waits;

use std::process::{Command, Stdio};

use dtm_core::{Node, NodeBuilder};
use dtm_net::AdminRoutes;
use serde_json::Value;

const TOKEN: &str = "a-token-for-the-tests";
const HOSTILE: &str = "<img src=x onerror=\"document.title='owned'\">\u{1b}[2J\u{9b}\u{202e}";

/// Runs `dtm` with the words of `line`, requires this exit code, and gives all that it printed.
async fn dtm(code: i32, line: impl AsRef<str>) -> String {
    dtm_with(code, &Vec::from_iter(line.as_ref().split(' ')), &[]).await
}

async fn dtm_with(code: i32, args: &[&str], variables: &[(&str, &str)]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dtm"));
    command.args(args).env("DTM_ADMIN_TOKEN", TOKEN).env("USER", "operator").stdin(Stdio::null());
    command.env_remove("SUDO_USER").env_remove("DTM_LOG").env_remove("DTM_ADMIN");
    command.envs(variables.iter().copied());
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "dtm {args:?}\n{text}");
    println!("$ dtm {}\n{text}", args.join(" "));
    text
}

async fn json(line: impl AsRef<str>) -> Value {
    serde_json::from_str(&dtm(0, format!("{} --json", line.as_ref())).await).unwrap()
}

/// Starts the node's admin routes, and gives the flag that reaches them.
async fn admin(node: &Node) -> String {
    let routes = AdminRoutes::new(node.admin(), TOKEN).unwrap().allow_repairs();
    format!("--admin={}", routes.listen("127.0.0.1:0").await.unwrap())
}

fn log(folder: &tempfile::TempDir) -> String {
    format!("--log={}", folder.path().display())
}

fn brief() -> NodeBuilder {
    Node::builder().acknowledgement_timeout(dtm_tests::ms(300))
}
