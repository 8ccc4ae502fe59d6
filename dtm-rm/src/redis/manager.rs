//! Checking writes before the vote, and applying them once after the decision.

use std::collections::HashMap;
use std::sync::LazyLock;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, LogId, Name, Xid, async_trait};
use dtm_lock::Mode;
use redis::aio::ConnectionManager;
use redis::{Script, cmd};
use serde::{Deserialize, Serialize};

use super::failover::leave_a_replica;
use crate::staged::{Format, Held, Keys, List};

/// With a log's id, the name of the hash of that log's marks.
pub(super) const MARKS: &str = "dtm:v1:marks:";
const ID: &str = "dtm:v1:marks:identity";
/// After a repeated attempt the first may still be on its way, so its mark is kept this long.
const LINGER_SECONDS: u64 = 3_600;

static RUN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("run.lua")));

#[derive(Participant)]
#[participant(state = Batch)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    pub connection: ConnectionManager,
    pub keys: Keys,
    /// The id that the database keeps under [`ID`].
    id: String,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub(super) steps: List<Step>,
    pub(super) locks: Held,
    /// An apply has been sent, by this process or perhaps by an earlier one.
    tried: bool,
    /// The id of the database that checked the steps. After a restart it is the declared one.
    voter: Option<String>,
}

/// What the script says of steps that it did not refuse.
enum Ran {
    /// With the database's id, if it only checked.
    Well(String),
    /// They are applied, except for one that failed so.
    Partly(String),
}

/// Its postcard encoding is a stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Step {
    pub command: String,
    pub key: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, cx: &Context, batch: &mut Batch) -> Vote {
        let steps = batch.steps.items();
        if steps.is_empty() {
            return Vote::ReadOnly;
        }
        match self.run("check", cx, "", steps).await {
            Ok(Ran::Well(id)) => batch.voter = Some(id).filter(|id| !id.is_empty()),
            Ok(Ran::Partly(failure)) => return Vote::veto(failure),
            Err(error) => return Vote::veto(error),
        }
        // With no writes its keys stay locked, so that the conditions hold until the outcome.
        if steps.iter().any(Step::writes) { Format::Redis.vote(steps) } else { Vote::Listening }
    }

    async fn commit(&self, cx: &Context, mut batch: Option<&mut Batch>) -> Ack {
        if cx.payload().is_none() {
            return self.abort(cx, batch).await;
        }
        let again = batch.as_mut().is_none_or(|batch| std::mem::replace(&mut batch.tried, true));
        let apply = async {
            let steps: Vec<Step> = Format::Redis.decode(cx)?;
            let voter = batch.as_ref().and_then(|it| it.voter.as_ref()).unwrap_or(&self.id);
            self.run(if again { "again" } else { "first" }, cx, voter, &steps).await
        };
        match apply.await {
            Ok(Ran::Well(_)) => self.abort(cx, batch).await,
            Ok(Ran::Partly(failure)) => Ack::Damaged(failure.into()),
            Err(error) => Ack::Remember(error),
        }
    }

    async fn abort(&self, _: &Context, batch: Option<&mut Batch>) -> Ack {
        batch.into_iter().for_each(|batch| batch.locks.release());
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.keys.interrupt(cx.xid().txn());
        true
    }

    async fn savepoint(&self, step: Savepoint, batch: &mut Batch) -> Result<(), BoxError> {
        batch.steps.savepoint(step);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(format!("Redis database {}", self.id)))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Batch>, BoxError> {
        let mut batch = Batch { tried: true, ..Batch::default() };
        for step in Format::Redis.decode::<Vec<Step>>(cx)? {
            self.keys.restore(&mut batch.locks, Some(&step.key), Mode::CW).await?;
        }
        Ok(Some(batch))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let mut read = redis::pipe();
        read.cmd("TIME").cmd("HGETALL").arg(format!("{MARKS}{log}"));
        let ((now, _), marks): ((u64, u64), HashMap<String, String>) =
            read.query_async(&mut self.connection.clone()).await?;
        let spent = marks.iter().filter_map(|(xid, mark)| {
            let repeated: u64 = mark.split(' ').next()?.parse().ok()?;
            xid.parse().ok().filter(|_| now.saturating_sub(repeated) > LINGER_SECONDS)
        });
        Ok(spent.collect())
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let mut remove = redis::pipe();
        for xid in marks {
            remove.cmd("HDEL").arg(format!("{MARKS}{}", xid.log())).arg(xid.to_string());
        }
        let removed = remove.exec_async(&mut self.connection.clone()).await;
        Ok(leave_a_replica(&self.connection, removed).await?)
    }
}

impl Manager {
    pub async fn connect(name: Name, mut connection: ConnectionManager) -> Result<Self, BoxError> {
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
        let settings: HashMap<String, String> = cmd("CONFIG")
            .arg("GET")
            .arg("*")
            .query_async(&mut connection)
            .await
            .unwrap_or_default();
        let differs = |setting, test: fn(&str) -> bool| {
            settings.get(setting).is_some_and(|it: &String| !test(it))
        };
        if differs("cluster-enabled", |it| it == "no") {
            return Err("Redis Cluster cannot apply writes together; use a single primary".into());
        }
        if differs("appendonly", |it| it == "yes") || differs("appendfsync", |it| it == "always") {
            tracing::warn!(store = %name, "unless appendfsync is always, a crash of Redis can lose commits");
        }
        if differs("no-appendfsync-on-rewrite", |it| it == "no") {
            tracing::warn!(store = %name, "with no-appendfsync-on-rewrite, a crash of Redis can lose commits");
        }
        if differs("maxmemory-policy", |it| !it.starts_with("allkeys")) {
            tracing::warn!(store = %name, "an allkeys eviction policy can drop marks, and so repeat writes");
        }
        if !differs("appendonly", |it| it == "yes")
            && default_user_is_limited(&mut connection).await
        {
            tracing::warn!(store = %name, "Redis replays its append-only file with the rights of the user `default`, so a restart drops commits; give that user `~* +@all`, and leave it `off`");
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
        Ok(Self { name, connection, keys: Keys::new(name), id })
    }

    /// `Err` if nothing was applied, or might not have been.
    async fn run(
        &self,
        mode: &str,
        cx: &Context,
        voter: &str,
        steps: &[Step],
    ) -> Result<Ran, BoxError> {
        let mut script = RUN.key(format!("{MARKS}{}", cx.xid().log()));
        script.key(MARKS).key(ID).arg(mode).arg(cx.xid().to_string()).arg(voter);
        for Step { command, key, arguments } in steps {
            script.key(&key[..]).arg(command).arg(arguments.len());
            arguments.iter().for_each(|argument| _ = script.arg(&argument[..]));
        }
        let ran = script.invoke_async(&mut self.connection.clone()).await;
        let (place, text): (isize, String) = leave_a_replica(&self.connection, ran).await?;
        match usize::try_from(place - 1).ok().and_then(|place| steps.get(place)) {
            Some(Step { command, key, .. }) => {
                let key = key[..key.len().min(120)].escape_ascii();
                Err(format!("{command} on the key \"{key}\" is refused: {text}").into())
            }
            None => Ok(if place == 0 { Ran::Well(text) } else { Ran::Partly(text) }),
        }
    }
}

/// False also if this user may not ask.
async fn default_user_is_limited(connection: &mut ConnectionManager) -> bool {
    let dry_run = cmd("ACL").arg(&["DRYRUN", "default", "HSET", MARKS, "", ""]).clone();
    dry_run.query_async::<String>(connection).await.is_ok_and(|answer| answer != "OK")
}

impl Step {
    pub fn writes(&self) -> bool {
        self.command != "EXPECT"
    }
}
