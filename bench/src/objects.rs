//! A large upload in a transaction, beside the same client's own writer.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use dtm_core::{BoxError, Node};
use dtm_rm::objects::Bucket;
use dtm_rm::postgres::Postgres;
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use object_store::aws::AmazonS3Builder;
use object_store::buffered::BufWriter;

use crate::process::memory;
use crate::works::{pool, urls};

const ROUNDS: usize = 5;
const PIECE: usize = 100_000;
const PIECES: usize = 10_000;
const PUTS: usize = 2_000;
const CLIENTS: usize = 16;

pub async fn run(url: &str) -> Result<()> {
    let endpoint = format!("http://{}", url.rsplit('@').next().context("no host")?);
    let builder = AmazonS3Builder::new()
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_bucket_name("bench");
    let builder = builder.with_access_key_id("admin").with_secret_access_key("admin-secret");
    let client = builder.clone().build()?;
    // SeaweedFS makes a bucket at its administrator's first write.
    client.put(&"first".into(), "".into()).await?;
    let node = Node::new("bench");
    let db = Postgres::declare(&node, "a", pool(&urls()?[0], CLIENTS)?).await?;
    let objects = db
        .objects("bench", Bucket::new(|retry| builder.clone().with_retry(retry).build())?)
        .await?;
    let piece = Vec::from_iter((0..PIECE).map(|_| fastrand::u8(..)));
    let pieces = || (0..PIECES).map(|_| Bytes::copy_from_slice(&piece));
    let (before, mut ratios) = (memory("VmRSS")?, Vec::new());
    for round in 0..ROUNDS {
        let (start, txn) = (Instant::now(), node.transaction().no_timeout().begin().await?);
        objects
            .put_stream(&txn, "ours", futures::stream::iter(pieces().map(Ok::<_, BoxError>)))
            .await?;
        txn.commit().await?;
        let ours = start.elapsed().as_secs_f64();
        if round == 0 {
            println!("the upload took {} MiB of memory", (memory("VmHWM")? - before) >> 10);
        }
        client.delete(&"ours".into()).await?;

        let (start, mut writer) =
            (Instant::now(), BufWriter::new(Arc::new(client.clone()), "plain".into()));
        for piece in pieces() {
            writer.put(piece).await?;
        }
        tokio::io::AsyncWriteExt::shutdown(&mut writer).await?;
        let plain = start.elapsed().as_secs_f64();
        client.delete(&"plain".into()).await?;
        println!("{:.0} MB/s; the plain client {:.0} MB/s", 1e3 / ours, 1e3 / plain);
        ratios.push(plain / ours);
    }
    ratios.sort_by(f64::total_cmp);
    println!("median: {:.2} of the plain client's rate", ratios[ROUNDS / 2]);

    let ours = rate(async |key| {
        let txn = node.begin().await?;
        objects.put(&txn, format!("ours/{key}"), piece.clone()).await?;
        Ok(txn.commit().await?)
    });
    let ours = ours.await?;
    let plain = rate(async |key| {
        Ok(client.put(&format!("plain/{key}").into(), piece.clone().into()).await.map(drop)?)
    });
    println!("{ours:.0} puts of {PIECE} bytes a second; the plain client {:.0}", plain.await?);
    Ok(())
}

async fn rate(put: impl AsyncFn(usize) -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    futures::stream::iter(0..PUTS)
        .map(|key| put(key))
        .buffer_unordered(CLIENTS)
        .try_collect::<()>()
        .await?;
    Ok(PUTS as f64 / start.elapsed().as_secs_f64())
}
