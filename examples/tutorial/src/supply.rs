use std::env::var;
use std::sync::LazyLock;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use dtm_core::transactional;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};

use crate::{Error, Shop, order};

#[transactional(retries = 3)]
pub async fn order_and_take(shop: State<Shop>, Path(cups): Path<i32>) -> Result<String, Error> {
    let receipt = order(shop, Path(cups)).await?;
    take_from_stock(cups).await?;
    Ok(receipt)
}

async fn take_from_stock(cups: i32) -> Result<(), Error> {
    static CLIENT: LazyLock<ClientWithMiddleware> = LazyLock::new(|| {
        let client = reqwest::Client::builder().redirect(dtm_net::redirect_policy()).no_proxy();
        let client = client.build().expect("its settings are valid");
        let layer = dtm_net::ClientLayer::new().hosts(var("STOCK").ok());
        ClientBuilder::new(client).with(layer.expect("STOCK names a host")).build()
    });
    let reply = CLIENT.post(format!("http://{}/take/{cups}", var("STOCK")?)).send().await?;
    if reply.status() == StatusCode::CONFLICT {
        return Err(Error::Refused("we have too few cups\n"));
    }
    reply.error_for_status()?;
    Ok(())
}
