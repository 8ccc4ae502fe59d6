//! Whether the two stores tell the same story.

use anyhow::{Result, bail, ensure};
use dtm_core::Node;

use crate::store::{OPENING_BALANCE, Store};

pub async fn check(node: &Node, [from, to]: &[Store; 2]) -> Result<()> {
    let (from, to) = (from.books(node).await?, to.books(node).await?);
    for (name, books, other, sign) in [("--from", &from, &to, -1), ("--to", &to, &from, 1)] {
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
    println!("the stores agree on {} transfers", from.transfers.len());
    Ok(())
}
