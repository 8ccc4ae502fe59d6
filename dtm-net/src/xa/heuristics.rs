//! The heuristic outcomes that the log has no entry for, until the coordinator forgets them.
//!
//! Each is written to the node's audit trail before it is reported, and read back from there after
//! a restart. The text of those records is a stored format.

use std::collections::HashMap;

use dtm_core::internal::gateway::audit;
use dtm_core::{Error, Node};
use parking_lot::Mutex;

use super::wire::Code;

const AUTHOR: &str = "the XA gateway";
const MIXED: &str = "reported XA_HEURMIX for";
const HAZARD: &str = "reported XA_HEURHAZ for";
const FORGOT: &str = "forgot the heuristic outcome of";
const MAX_KEPT: usize = 100_000;

pub(super) struct Heuristics {
    node: Node,
    codes: Mutex<HashMap<Vec<u8>, Code>>,
}

impl Heuristics {
    pub fn read(node: Node) -> Self {
        let mut codes = HashMap::new();
        for record in node.admin().repairs().iter().filter(|it| it.operator == AUTHOR) {
            let Some((what, id)) = record.action.rsplit_once(' ') else { continue };
            match (what, hex::decode(id)) {
                (MIXED, Ok(id)) => codes.insert(id, Code::XA_HEURMIX),
                (HAZARD, Ok(id)) => codes.insert(id, Code::XA_HEURHAZ),
                (FORGOT, Ok(id)) => codes.remove(&id),
                _ => None,
            };
        }
        Self { node, codes: Mutex::new(codes) }
    }

    pub fn get(&self, id: &[u8]) -> Option<Code> {
        self.codes.lock().get(id).copied()
    }

    pub fn ids(&self) -> Vec<Vec<u8>> {
        self.codes.lock().keys().cloned().collect()
    }

    pub async fn remember(&self, id: &[u8], code: Code) -> Result<(), Error> {
        self.record(if code == Code::XA_HEURMIX { MIXED } else { HAZARD }, id).await?;
        let mut codes = self.codes.lock();
        if codes.len() < MAX_KEPT {
            codes.insert(id.into(), code);
        }
        Ok(())
    }

    pub async fn forget(&self, id: &[u8]) -> Result<(), Error> {
        self.record(FORGOT, id).await?;
        self.codes.lock().remove(id);
        Ok(())
    }

    async fn record(&self, what: &str, id: &[u8]) -> Result<(), Error> {
        audit(&self.node, AUTHOR, format!("{what} {}", hex::encode(id))).await
    }
}
