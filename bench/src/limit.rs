//! The same work with no transaction manager.

use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use anyhow::{Result, bail};
use sqlx::{AssertSqlSafe, Connection, PgConnection, query, raw_sql};
use tokio::sync::oneshot;

use crate::measure::{Case, Lap, measure};
use crate::works::{UPDATE, pool, urls};

const LOG: usize = 4 << 20;
const RECORD: usize = 64;

pub async fn run(case: &Case) -> Result<()> {
    match &*case.work {
        "noop" => group_commit(case).await,
        "postgres" | "postgres-far" => two_phase(case).await,
        "one-store" => plain(case).await,
        _ => bail!("that work has no limit of its own"),
    }
}

/// A writer thread, a preallocated file, and one `fdatasync` for each batch.
#[derive(Clone)]
pub struct Log(mpsc::Sender<oneshot::Sender<()>>);

impl Log {
    pub fn create() -> Result<Self> {
        let (file, (sender, receiver)) =
            (std::fs::File::create("log")?, mpsc::channel::<oneshot::Sender<()>>());
        (0..LOG).step_by(4096).try_for_each(|at| file.write_all_at(&[0; 4096], at as u64))?;
        file.sync_all()?;
        std::thread::spawn(move || {
            let mut offset = 0;
            while let Ok(first) = receiver.recv() {
                let batch: Vec<_> = [first].into_iter().chain(receiver.try_iter()).collect();
                let bytes = vec![1; batch.len() * RECORD];
                offset = if offset + bytes.len() > LOG { 0 } else { offset };
                file.write_all_at(&bytes, offset as u64).and_then(|()| file.sync_data())?;
                offset += bytes.len();
                batch.into_iter().for_each(|waiter| _ = waiter.send(()));
            }
            std::io::Result::Ok(())
        });
        Ok(Self(sender))
    }

    pub async fn force(&self) -> Result<()> {
        let (waiter, written) = oneshot::channel();
        self.0.send(waiter)?;
        Ok(written.await?)
    }
}

async fn group_commit(case: &Case) -> Result<()> {
    let log = Log::create()?;
    measure(case, |_, mut lap| {
        let log = log.clone();
        async move {
            loop {
                lap.next().await;
                log.force().await?;
            }
        }
    })
    .await
}

/// Two-phase commit by hand, with no pool and no log.
async fn two_phase(case: &Case) -> Result<()> {
    measure(case, async |row, mut lap: Lap| {
        let [a, b] = urls()?;
        let (mut a, mut b) = (PgConnection::connect(&a).await?, PgConnection::connect(&b).await?);
        loop {
            lap.next().await;
            for connection in [&mut a, &mut b] {
                raw_sql("BEGIN").execute(&mut *connection).await?;
                query(UPDATE).bind(row).execute(connection).await?;
            }
            for verb in ["PREPARE TRANSACTION", "COMMIT PREPARED"] {
                let sql = || raw_sql(AssertSqlSafe(format!("{verb} 'limit-{row}'")));
                tokio::try_join!(sql().execute(&mut a), sql().execute(&mut b))?;
            }
        }
    })
    .await
}

/// A plain sqlx transaction on a pool.
async fn plain(case: &Case) -> Result<()> {
    let pool = pool(&urls()?[0], case.clients)?;
    measure(case, |row, mut lap| {
        let pool = pool.clone();
        async move {
            loop {
                lap.next().await;
                let mut txn = pool.begin().await?;
                query(UPDATE).bind(row).execute(&mut *txn).await?;
                txn.commit().await?;
            }
        }
    })
    .await
}
