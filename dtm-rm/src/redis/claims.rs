//! What a transaction does to each key, which decides whom its reservation shuts out.
//!
//! A read shuts out writers. Blind writes share a key, unless one could leave it with a type that
//! makes another fail after its decision.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Its postcard encoding is a stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Step {
    pub command: String,
    pub key: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
}

/// What a `get` saw.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Read {
    pub key: Vec<u8>,
    /// The SHA-1 of the value, which is the one hash that a script has. It is empty for no value.
    pub hash: String,
}

#[derive(Default)]
pub(super) struct Claim {
    pub reads: bool,
    pub writes: bool,
    /// The type that its writes need the key to have, and the one that they may give it. Each is
    /// empty for none.
    pub needs: &'static str,
    pub leaves: &'static str,
    /// How far its writes can move a number.
    pub amount: f64,
    /// It has set or deleted the key, so what was there no longer matters.
    has_replaced: bool,
}

impl Step {
    pub fn writes(&self) -> bool {
        self.command != "EXPECT"
    }

    /// For an error.
    pub fn refusal(&self, why: &str) -> String {
        format!("{} on the key {} is refused: {why}", self.command, quoted(&self.key))
    }

    /// Its argument, if Redis would take that for an integer.
    fn number(&self) -> Option<f64> {
        let text = str::from_utf8(self.arguments.first()?).ok()?;
        text.parse::<i64>().ok().filter(|number| number.to_string() == text).map(|it| it as f64)
    }
}

impl Read {
    pub fn new(key: &[u8], value: Option<&[u8]>) -> Self {
        let hash = value.map(|value| sha1_smol::Sha1::from(value).digest().to_string());
        Self { key: key.into(), hash: hash.unwrap_or_default() }
    }
}

impl Claim {
    fn add(&mut self, step: &Step) {
        let (needs, leaves) = match &*step.command {
            "EXPECT" => return self.reads = true,
            "SET" if step.number().is_some() => ("", "integer"),
            "SET" => ("", "string"),
            "INCRBY" => ("integer", "integer"),
            "HSET" | "HDEL" => ("hash", "hash"),
            "SADD" | "SREM" => ("set", "set"),
            "RPUSH" => ("list", "list"),
            "XADD" => ("stream", "stream"),
            _ => ("", ""),
        };
        self.writes = true;
        if !self.has_replaced && self.needs.is_empty() {
            self.needs = needs;
        }
        if step.command != "PEXPIRE" {
            self.leaves = leaves;
        }
        if leaves == "integer" {
            self.amount += step.number().unwrap_or_default().abs();
        }
        self.has_replaced |= matches!(&*step.command, "SET" | "DEL");
    }
}

pub(super) fn claims<'a>(steps: &'a [Step], reads: &'a [Read]) -> Vec<(&'a [u8], Claim)> {
    let mut claims = BTreeMap::<&[u8], Claim>::new();
    reads.iter().for_each(|read| claims.entry(&read.key).or_default().reads = true);
    steps.iter().for_each(|step| claims.entry(&step.key).or_default().add(step));
    claims.into_iter().collect()
}

pub(super) fn quoted(key: &[u8]) -> String {
    format!("\"{}\"", key[..key.len().min(120)].escape_ascii())
}
