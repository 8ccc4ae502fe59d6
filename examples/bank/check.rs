//! Whether the two stores tell the same story.

use anyhow::{Result, bail, ensure};
use dtm_core::Node;

use crate::store::{OPENING_BALANCE, Store};

/// A single store is only compared with itself.
pub async fn check(node: &Node, stores: &[Store]) -> Result<()> {
    let mut all = Vec::new();
    for store in stores {
        all.push(store.books(node).await?);
    }
    let pairs = all.iter().zip(all.iter().rev());
    for ((name, sign), (books, other)) in [("--from", -1), ("--to", 1)].into_iter().zip(pairs) {
        ensure!(!books.balances.is_empty(), "{name} has no accounts; run `bank init` first");
        let mut odd =
            books.transfers.iter().filter(|(id, amount)| other.transfers.get(*id) != Some(amount));
        if let Some((id, _)) = odd.next() {
            bail!(
                "the stores disagree: {} transfers in {name}, such as {id}, are missing or \
                 different in the other; if a run was cut short, use `bank recover` first",
                odd.count() + 1
            );
        }
        let moved: i128 = books.transfers.values().map(|amount| i128::from(*amount)).sum();
        let expected = books.balances.len() as i128 * i128::from(OPENING_BALANCE) + sign * moved;
        let total: i128 = books.balances.iter().map(|balance| i128::from(*balance)).sum();
        ensure!(
            total == expected,
            "the balances in {name} sum to {total}, but its transfers make {expected}"
        );
    }
    println!("the stores agree on {} transfers", all[0].transfers.len());
    Ok(())
}
