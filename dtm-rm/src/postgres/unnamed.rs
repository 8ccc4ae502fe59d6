//! Transactions whose session is found by its process, and so needs no name.
//!
//! Naming a session costs the server a statement and a pass over its settings. A connection that
//! goes straight from one transaction to the next is instead asked once who it is, and the store
//! lists it under each of those transactions.
//!
//! Only this store has that list. That is enough, since after a crash nothing but a running prepare
//! must be ended, and its text gives it away. A decider's commit must be shut out even then, so a
//! decider names every session.

use std::sync::Arc;

use dtm_core::Xid;
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::server::Server;
use crate::sql::{Begin, Checkout, Options, SqlResult, Tenure};

/// A store's list of such sessions.
pub(super) struct Unnamed {
    /// See [`History::started`](super::history::History::started).
    started: &'static str,
    listed: Mutex<HashMap<Xid, Entry>>,
}

struct Entry {
    fingerprint: Arc<Fingerprint>,
    tenure: Tenure,
}

/// What tells one session from all others, also once its `pid` has been given out again.
pub(super) struct Fingerprint {
    pid: u32,
    server_started: f64,
    /// The server's time when it had that `pid`. A later session with the same one began after this.
    seen: f64,
    login_id: u32,
    /// Its `session_user`.
    pub login: String,
}

/// One transaction's place on the list. It outlasts a connection that is closed, since the session
/// may go on with its statement.
pub(super) struct Listing {
    unnamed: Arc<Unnamed>,
    xid: Xid,
    pub fingerprint: Arc<Fingerprint>,
}

impl Unnamed {
    /// `None` unless the store's sessions can always be found this way.
    pub async fn inspect(
        options: &Options,
        server: &Server,
        checkout: &mut Checkout,
    ) -> SqlResult<Option<Arc<Self>>> {
        // Under another role than their login, the store may not see when its sessions began.
        let sees_start = "SELECT backend_start IS NOT NULL AND current_user = usename \
            FROM pg_stat_activity WHERE pid = pg_backend_pid()";
        let is_suited = !options.decides() && checkout.ask(sees_start.into()).await?.flag(0)?;
        let started = server.history.started;
        Ok(is_suited.then(|| Arc::new(Self { started, listed: Mutex::default() })))
    }

    /// Sends `begin`, which names no session, and lists the session under `xid`.
    pub async fn begin(
        self: &Arc<Self>,
        checkout: &mut Checkout,
        xid: Xid,
        begin: String,
    ) -> SqlResult<Listing> {
        let fingerprint = match checkout.note::<Fingerprint>() {
            Some(known) => {
                checkout.start(Begin::Uncounted(begin)).await?;
                known
            }
            None => Box::pin(self.ask_and_begin(checkout, begin)).await?,
        };
        let entry = Entry { fingerprint: fingerprint.clone(), tenure: checkout.tenure() };
        self.listed.lock().insert(xid, entry);
        Ok(Listing { unnamed: self.clone(), xid, fingerprint })
    }

    /// A query for the `pid` of each session that still works under one of `xids`, and its `key`.
    pub fn sessions(&self, xids: &[Xid], key: impl Fn(&Xid) -> String) -> Option<String> {
        let row = |xid| {
            let listed = self.listed.lock();
            let entry = listed.get(xid).filter(|entry| !entry.tenure.is_over())?;
            let Fingerprint { pid, server_started, seen, login_id, .. } = *entry.fingerprint;
            let key = key(xid);
            Some(format!("({pid}, '{key}', '{server_started}'::float8, {seen}, '{login_id}'::oid)"))
        };
        let rows: Vec<_> = xids.iter().filter_map(row).collect();
        // The start is hidden only if the pool has changed its login since, and no longer opens
        // sessions with the old one.
        (!rows.is_empty()).then(|| {
            format!(
                "SELECT pid, key FROM pg_stat_activity \
                 JOIN (VALUES {}) listed (pid, key, started, seen, login) USING (pid) \
                 WHERE started = {}::float8 \
                 AND coalesce(extract(epoch FROM backend_start) <= seen, usesysid = login)",
                rows.join(", "),
                self.started
            )
        })
    }

    /// The question has a transaction of its own, so that the application's takes no snapshot.
    async fn ask_and_begin(
        &self,
        checkout: &mut Checkout,
        begin: String,
    ) -> SqlResult<Arc<Fingerprint>> {
        let sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_backend_pid(), {}, \
             extract(epoch FROM now())::numeric(20, 6)::text, \
             quote_ident(session_user)::regrole::oid::text, session_user::text; COMMIT; {begin}",
            self.started
        );
        let row = checkout.ask(sql).await?;
        let fingerprint = Arc::new(Fingerprint {
            pid: row.number(0)?,
            server_started: row.number(1)?,
            seen: row.number(2)?,
            login_id: row.number(3)?,
            login: row.text(4)?,
        });
        checkout.set_note(fingerprint.clone());
        Ok(fingerprint)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.unnamed.listed.lock().remove(&self.xid);
    }
}
