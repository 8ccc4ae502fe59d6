//! A wire, with the count of open transactions that the dialects expect of a driver.

use std::any::Any;

use dtm_core::async_trait;
use tokio::runtime::Handle;

use super::Wire;
use crate::sql::{Begin, Connection, Row, SqlResult};

const PRESENT: &str = "only the end of its life takes the wire";
const OWN_KIND: &str = "a store's connections come from its own driver";

pub(crate) struct Pooled<W: Wire> {
    wire: Option<W>,
    transaction: Transaction,
    /// Closing a connection may need a runtime, and the dropping thread may have none.
    runtime: Handle,
}

#[derive(Clone, Copy, PartialEq)]
enum Transaction {
    Uncounted,
    Counted,
    /// It is rolled back before anything else is sent.
    Forgotten,
}

impl<W: Wire> Pooled<W> {
    pub(super) fn new(wire: W) -> Self {
        Self { wire: Some(wire), transaction: Transaction::Uncounted, runtime: Handle::current() }
    }

    /// The wire inside a connection that a [`DeadpoolDriver`](super::DeadpoolDriver) of `W` gave.
    pub fn inside(connection: &dyn Connection) -> &W {
        (connection as &dyn Any)
            .downcast_ref::<Self>()
            .expect(OWN_KIND)
            .wire
            .as_ref()
            .expect(PRESENT)
    }

    /// As [`Self::inside`].
    pub fn inside_mut(connection: &mut dyn Connection) -> &mut W {
        (connection as &mut dyn Any).downcast_mut::<Self>().expect(OWN_KIND).wire()
    }

    fn wire(&mut self) -> &mut W {
        self.wire.as_mut().expect(PRESENT)
    }

    async fn end(&mut self, verb: &str) -> SqlResult<()> {
        self.send(verb.into()).await?;
        self.transaction = Transaction::Uncounted;
        Ok(())
    }
}

#[async_trait]
impl<W: Wire> Connection for Pooled<W> {
    async fn send(&mut self, sql: String) -> SqlResult<Vec<Row>> {
        if self.transaction == Transaction::Forgotten {
            self.wire().send("ROLLBACK".into()).await?;
            self.transaction = Transaction::Uncounted;
        }
        self.wire().send(sql).await
    }

    async fn begin(&mut self, sql: String) -> SqlResult<()> {
        if !sql.is_empty() {
            self.send(sql).await?;
        }
        self.transaction = Transaction::Counted;
        Ok(())
    }

    async fn start(&mut self, begin: Begin) -> SqlResult<()> {
        // A connection that comes straight from another transaction may still owe its rollback.
        let first = if self.transaction == Transaction::Forgotten { "ROLLBACK; " } else { "" };
        let sql;
        (sql, self.transaction) = match begin {
            Begin::Counted(sql) => (sql, Transaction::Counted),
            Begin::Uncounted(sql) => (sql, Transaction::Uncounted),
        };
        self.wire().start(format!("{first}{sql}")).await
    }

    async fn commit(&mut self) -> SqlResult<()> {
        self.end("COMMIT").await
    }

    async fn roll_back(&mut self) -> SqlResult<()> {
        self.end("ROLLBACK").await
    }

    fn depth(&self) -> usize {
        usize::from(self.transaction == Transaction::Counted)
    }

    fn forget_transaction(&mut self) {
        if self.transaction == Transaction::Counted {
            self.transaction = Transaction::Forgotten;
        }
    }

    async fn send_outside(&mut self, sql: String) -> SqlResult<()> {
        if self.depth() == 0 {
            return self.send(sql).await.map(drop);
        }
        self.transaction = Transaction::Uncounted;
        self.wire().send_both("ROLLBACK".into(), sql).await.map(drop)
    }

    async fn ping(&mut self) -> SqlResult<()> {
        self.send("SELECT 1".into()).await.map(drop)
    }

    fn release(mut self: Box<Self>) {
        if self.transaction == Transaction::Forgotten {
            self.runtime.clone().spawn(async move {
                self.transaction = Transaction::Uncounted;
                if self.roll_back().await.is_ok() {
                    self.release();
                }
            });
        } else {
            let _runtime = self.runtime.enter();
            self.wire.take().and_then(W::into_held).into_iter().for_each(|held| held.release());
        }
    }

    fn close(self: Box<Self>) {}
}

impl<W: Wire> Drop for Pooled<W> {
    fn drop(&mut self) {
        if let Some(wire) = self.wire.take() {
            let _runtime = self.runtime.enter();
            drop(wire);
        }
    }
}
