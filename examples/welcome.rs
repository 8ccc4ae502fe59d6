//! A sign-up sends a welcome mail, and later a reminder unless the address is confirmed by then.
//!
//! Run it with `cargo run --features servers --example welcome`. It needs no server, and prints its mail.

use std::time::Duration;

use anyhow::Result;
use dtm_core::{Node, current, transactional};
use dtm_rm::jobs::{Job, Jobs, Running, Worker};
use dtm_rm::sqlite::Sqlite;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
enum Mail {
    Welcome { to: String },
    Reminder { to: String },
}

struct Site {
    db: Sqlite,
    mail: Jobs<Mail>,
}

impl Site {
    #[transactional]
    async fn sign_up(&self, email: &str) -> Result<()> {
        let txn = current()?;
        self.mail.enqueue(&txn, Job::new(Mail::Welcome { to: email.into() })).await?;
        let reminder =
            Job::new(Mail::Reminder { to: email.into() }).unique(format!("remind {email}"));
        self.mail.enqueue(&txn, reminder.after(Duration::from_secs(2))).await?;
        sqlx::query("insert into users (email) values (?)").bind(email).execute(&self.db).await?;
        Ok(())
    }

    #[transactional]
    async fn confirm(&self, email: &str) -> Result<()> {
        sqlx::query("update users set confirmed = 1 where email = ?")
            .bind(email)
            .execute(&self.db)
            .await?;
        self.mail.cancel(&current()?, &format!("remind {email}")).await?;
        Ok(())
    }

    /// A real one gives `job.id` to its provider as the idempotency key, since it may run again.
    async fn send(&self, job: Running<Mail>) -> Result<()> {
        let (to, subject) = match job.body {
            Mail::Welcome { to } => (to, "Welcome"),
            Mail::Reminder { to } => (to, "Please confirm your address"),
        };
        println!("to {to}: {subject}");
        sqlx::query("update users set mails = mails + 1 where email = ?")
            .bind(to)
            .execute(&self.db)
            .await?;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let pool =
        sqlx::SqlitePool::connect(&format!("sqlite:{}/db?mode=rwc", folder.path().display()))
            .await?;
    let schema = "create table users (email text primary key, confirmed int, mails int default 0)";
    sqlx::raw_sql(schema).execute(&pool).await?;

    let node = Node::new("site");
    node.install();
    let db = Sqlite::declare(&node, "db", pool.clone()).await?;
    let site = Site { mail: db.jobs("mail").await?, db };

    site.sign_up("ada@example.com").await?;
    site.sign_up("bob@example.com").await?;
    site.confirm("bob@example.com").await?;
    if site.sign_up("bob@example.com").await.is_err() {
        println!("a second sign-up was refused, and sends nothing");
    }
    let wait = async {
        while sqlx::query_scalar::<_, i64>("select sum(mails) from users").fetch_one(&pool).await?
            < 3
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        node.shutdown().await;
        anyhow::Ok(())
    };
    let worker = Worker::new();
    let work = async { Ok(site.mail.work(&worker, |job| site.send(job)).await?) };
    tokio::try_join!(work, wait).map(drop)
}
