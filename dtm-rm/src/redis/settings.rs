//! What a server must be like, which is checked when its store is declared.

use std::collections::HashMap;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Name, Risk};
use redis::aio::ConnectionManager;
use redis::{InfoDict, cmd};

use super::database::{ID, MARKS};

/// Fails with what is missing or unsafe. It gives the database's id.
pub(super) async fn inspect(
    name: Name,
    node: &NodeRef,
    mut connection: ConnectionManager,
) -> Result<String, BoxError> {
    let modern = cmd("EVAL")
        .arg("return redis.acl_check_cmd and 1 or 0")
        .arg(0)
        .query_async(&mut connection)
        .await;
    let modern: bool = modern.map_err(|error| {
        format!("cannot run a script ({error}); check the server, and grant +@scripting")
    })?;
    if !modern {
        return Err("it cannot check rights before a vote; upgrade to Redis 7".into());
    }
    // Hosted servers often hide their settings.
    let settings: HashMap<String, String> =
        cmd("CONFIG").arg("GET").arg("*").query_async(&mut connection).await.unwrap_or_default();
    let differs = |setting, test: fn(&str) -> bool| {
        settings.get(setting).is_some_and(|it: &String| !test(it))
    };
    if differs("cluster-enabled", |it| it == "no") {
        return Err("Redis Cluster cannot apply writes together; use a single primary".into());
    }
    // Most of those still answer this.
    let info: Option<InfoDict> = cmd("INFO").query_async(&mut connection).await.ok();
    let shown = |name| info.as_ref().and_then(|info| info.get::<String>(name)).unwrap_or_default();
    let risks = [
        (
            shown("aof_enabled") == "0"
                || differs("appendonly", |it| it == "yes")
                || differs("appendfsync", |it| it == "always")
                || differs("no-appendfsync-on-rewrite", |it| it == "no"),
            "a crash of Redis can lose commits; set `appendonly yes`, `appendfsync always` and \
             `no-appendfsync-on-rewrite no`",
        ),
        (
            shown("maxmemory_policy").starts_with("allkeys")
                || differs("maxmemory-policy", |it| !it.starts_with("allkeys")),
            "an `allkeys` eviction policy can drop writes, or their marks and so repeat them; set \
             `maxmemory-policy noeviction`",
        ),
        (
            default_user_is_limited(&mut connection).await,
            "Redis replays its append-only file with the rights of the user `default`, so a restart \
             drops commits; give that user `~* +@all`, and leave it `off`",
        ),
    ];
    for (_, why) in risks.iter().filter(|(is_there, _)| *is_there) {
        node.check_risk(Risk::LostCommits { store: name.as_str() }, why)?;
    }
    let new = uuid::Uuid::new_v4().to_string();
    let known: Option<String> = cmd("GET").arg(ID).query_async(&mut connection).await?;
    let id = match known {
        Some(id) => id,
        None => cmd("SET")
            .arg(&[ID, &new, "NX", "GET"])
            .query_async::<Option<String>>(&mut connection)
            .await?
            .unwrap_or(new),
    };
    Ok(id)
}

/// False also if this user may not ask.
async fn default_user_is_limited(connection: &mut ConnectionManager) -> bool {
    let dry_run = cmd("ACL").arg(&["DRYRUN", "default", "HSET", MARKS, "", ""]).clone();
    dry_run.query_async::<String>(connection).await.is_ok_and(|answer| answer != "OK")
}
