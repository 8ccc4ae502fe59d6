//! The subjects that the user may publish to. From 2.10 a server tells, and otherwise it answers a
//! publish that is not allowed with silence.

use async_nats::{Client, Request};
use dtm_core::BoxError;
use serde::Deserialize;

use super::PATIENCE;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Rights {
    allow: Option<Vec<String>>,
    deny: Vec<String>,
}

impl Rights {
    pub async fn fetch(client: &Client) -> Result<Self, BoxError> {
        if !client.is_server_compatible(2, 10, 0) {
            return Err("the server does not tell a user's permissions".into());
        }
        let request = Request::new().timeout(Some(PATIENCE));
        let answer = client.send_request("$SYS.REQ.USER.INFO", request).await?;
        let answer: serde_json::Value = serde_json::from_slice(&answer.payload)?;
        let user = answer.get("data").ok_or("the server did not describe the user")?;
        Ok(Option::deserialize(&user["permissions"]["publish"])?.unwrap_or_default())
    }

    pub fn check(&self, subject: &str) -> Result<(), String> {
        let any = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, subject));
        if self.allow.as_deref().is_none_or(any) && !any(&self.deny) {
            return Ok(());
        }
        Err(format!(
            "the user may not publish to {subject:?}; add it to the user's publish permissions"
        ))
    }
}

pub(super) fn matches(pattern: &str, subject: &str) -> bool {
    let mut words = subject.split('.');
    for wanted in pattern.split('.') {
        match words.next() {
            Some(_) if wanted == ">" => return true,
            Some(word) if wanted == "*" || wanted == word => {}
            _ => return false,
        }
    }
    words.next().is_none()
}
