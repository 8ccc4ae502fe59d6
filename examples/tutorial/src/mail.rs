use anyhow::Result;
use dtm_rm::jobs::{Running, Worker};

use crate::Shop;

pub async fn work(shop: &Shop) -> Result<()> {
    let send = |job: Running<i32>| async move {
        println!("mail {}: thank you for order {}", job.id, job.body);
        let count = sqlx::query("update orders set mails = mails + 1 where id = $1");
        count.bind(job.body).execute(&shop.db).await?;
        anyhow::Ok(())
    };
    Ok(shop.mail.work(&Worker::new(), send).await?)
}
