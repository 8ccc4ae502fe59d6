//! Proof that an XA branch has committed.
//!
//! The server forgets a branch whether it commits or not, and an older copy of the server has never had
//! it. So a branch inserts a row into the table of markers, and its vote says so. Recovery removes that
//! row like any other, once the transaction is durably finished.

use dtm_core::rm::{Context, Vote};
use dtm_core::{BoxError, Xid};

use super::decider::SPELLING;
use crate::sql::schema::MARKERS;
use crate::sql::{Checkout, Markers, session_key};

/// The receipt in the log, which is a stored format.
const RECEIPT: &[u8] = b"w";

pub(super) fn insert(markers: &Markers, xid: &Xid) -> String {
    markers.insert_row(&id(xid), "witness")
}

pub(super) fn vote() -> Vote {
    Vote::PreparedWith(RECEIPT.into())
}

/// Whether the branch has committed on this server. `None` if it has written no such row.
pub(super) async fn find(checkout: &mut Checkout, cx: &Context) -> Result<Option<bool>, BoxError> {
    if cx.payload() != Some(RECEIPT) {
        return Ok(None);
    }
    let Some(table) = MARKERS.find(checkout, &SPELLING).await? else { return Ok(Some(false)) };
    let sql = format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT id FROM {table} WHERE id = '{}'",
        id(cx.xid())
    );
    Ok(Some(!checkout.texts(sql).await?.is_empty()))
}

/// The `Xid` under another participant's name. Its own is kept for asking the store as a decider.
fn id(xid: &Xid) -> String {
    let text = xid.to_string();
    let start = text.rsplit_once(':').map_or("", |(start, _)| start);
    format!("{start}:xa.{:016x}", session_key(xid))
}

#[test]
fn its_id_is_the_one_that_is_stored() {
    let start = "dtm1:11111111111111111111111111111111:222222222222222222222222:3333333333333333";
    let id = id(&format!("{start}:db").parse().unwrap());
    assert_eq!(id, format!("{start}:xa.7c114a48d50a0ae3"));
    id.parse::<Xid>().unwrap();
}
