//! Places that hear of each transfer, inside its transaction.

use anyhow::{Context, Result, bail};
use async_nats::jetstream::{self, stream};
use async_nats::{ConnectOptions, ServerAddr};
use dtm_core::{Node, TxnRef};
use dtm_rm::{files::Files, nats::Nats, redis::Redis};

pub enum Listener {
    Nats(Nats),
    Redis(Redis),
    Files(Files),
}

impl Listener {
    pub async fn open(node: &Node, url: &str) -> Result<Self> {
        Ok(match url.split_once(':') {
            Some(("nats", _)) => {
                let jetstream = jetstream::new(nats_client(url).await?);
                let (name, subjects) = ("transfers".into(), vec!["transfers.*".into()]);
                let stream = stream::Config { name, subjects, ..Default::default() };
                jetstream.get_or_create_stream(stream).await?;
                Self::Nats(Nats::declare(node, "nats", jetstream).await?)
            }
            Some(("redis", _)) => {
                let client = redis::Client::open(url).ok().context("the URL is malformed")?;
                Self::Redis(
                    Redis::declare(node, "redis", client.get_connection_manager().await?).await?,
                )
            }
            Some(("files", path)) => Self::Files(Files::declare(node, "files", path).await?),
            _ => bail!("the URL is not understood; give nats://…, redis://… or files:PATH"),
        })
    }

    pub async fn tell(&self, txn: &TxnRef, account: u32, amount: i64) -> Result<()> {
        let id = txn.id().to_string();
        match self {
            Self::Nats(nats) => nats.publish(txn, &format!("transfers.{account}"), id).await?,
            Self::Redis(redis) => redis.stream_add(txn, "transfers", [("id", id)]).await?,
            Self::Files(files) => files.create(txn, id, amount.to_string()).await?,
        }
        Ok(())
    }
}

/// async-nats ignores a user and a password in the URL.
async fn nats_client(url: &str) -> Result<async_nats::Client> {
    let address: ServerAddr = url.parse().ok().context("the URL is malformed")?;
    let options = match address.username().zip(address.password()) {
        Some((user, password)) => {
            ConnectOptions::with_user_and_password(user.into(), password.into())
        }
        None => ConnectOptions::new(),
    };
    Ok(options.connect(address).await?)
}
