use std::env::var;

use anyhow::Result;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use dtm_core::Node;
use dtm_net::{Link, ServerLayer, TransactionLayer};
use dtm_rm::postgres::Postgres;

async fn take(State(db): State<Postgres>, Path(cups): Path<i32>) -> StatusCode {
    let update = sqlx::query("update stock set taken = taken + $1 where taken + $1 <= 100000");
    match update.bind(cups).execute(&db).await {
        Ok(done) if done.rows_affected() == 1 => StatusCode::OK,
        Ok(_) => StatusCode::CONFLICT,
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

async fn totals(State(db): State<Postgres>) -> Result<String, StatusCode> {
    let taken = sqlx::query_scalar::<_, i32>("select taken from stock").fetch_one(&db).await;
    Ok(format!("{} cups taken\n", taken.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?))
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let node = Node::builder().name("stock").open("stock-log").await?;
    let pool = sqlx::PgPool::connect(&var("STOCK_DATABASE_URL")?).await?;
    let db = Postgres::declare(&node, "stock", pool).await?;
    let table = "create table if not exists stock as select 0 as taken";
    sqlx::raw_sql(table).execute(db.pool()).await?;
    Link::builder().secret(var("DTM_SECRET")?).listen(&node, var("STOCK_LINK")?).await?;

    let routes = Router::new().route("/take/{cups}", post(take)).route("/totals", get(totals));
    let routes = routes.layer(TransactionLayer::new(&node)).layer(ServerLayer::new(&node));
    let listener = tokio::net::TcpListener::bind(var("STOCK")?).await?;
    Ok(axum::serve(listener, routes.with_state(db)).await?)
}
