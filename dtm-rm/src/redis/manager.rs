//! Checking writes before the vote, and applying them once after the decision.

use std::collections::HashMap;
use std::sync::LazyLock;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, LogId, Name, Xid, async_trait};
use dtm_lock::Mode;
use redis::aio::ConnectionManager;
use redis::{Script, cmd};
use serde::{Deserialize, Serialize};

use crate::staged::{Format, Held, Keys, List};

/// With a log's id, the name of the hash of that log's marks.
pub(super) const MARKS: &str = "dtm:v1:marks:";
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
    identity: String,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub(super) steps: List<Step>,
    pub(super) locks: Held,
    /// An apply has been sent, by this process or perhaps by an earlier one.
    tried: bool,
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
        match self.run("check", cx, steps).await {
            Err(error) => Vote::veto(error),
            Ok(_) if steps.iter().any(Step::writes) => Format::Redis.vote(steps),
            // Its keys stay locked, so that the conditions hold until the outcome.
            Ok(_) => Vote::Listening,
        }
    }

    async fn commit(&self, cx: &Context, mut batch: Option<&mut Batch>) -> Ack {
        if cx.payload().is_none() {
            return self.abort(cx, batch).await;
        }
        let again = batch.as_mut().is_none_or(|batch| std::mem::replace(&mut batch.tried, true));
        let apply = async {
            let steps: Vec<Step> = Format::Redis.decode(cx)?;
            self.run(if again { "again" } else { "first" }, cx, &steps).await
        };
        match apply.await {
            Ok(None) => self.abort(cx, batch).await,
            Ok(Some(failure)) => Ack::Damaged(failure.into()),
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
        Ok(Some(self.identity.clone()))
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
        Ok(remove.exec_async(&mut self.connection.clone()).await?)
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
        if differs("maxmemory-policy", |it| !it.starts_with("allkeys")) {
            tracing::warn!(store = %name, "an allkeys eviction policy can drop marks, and so repeat writes");
        }
        let (key, new) = (format!("{MARKS}identity"), uuid::Uuid::new_v4().to_string());
        let known: Option<String> = cmd("GET").arg(&key).query_async(&mut connection).await?;
        let id = match known {
            Some(id) => id,
            None => cmd("SET")
                .arg(&[&key, &new, "NX", "GET"])
                .query_async::<Option<String>>(&mut connection)
                .await?
                .unwrap_or(new),
        };
        Ok(Self {
            name,
            connection,
            keys: Keys::new(name),
            identity: format!("Redis database {id}"),
        })
    }

    /// `Err` if nothing was applied, or might not have been. `Some` if a write failed among others.
    async fn run(
        &self,
        mode: &str,
        cx: &Context,
        steps: &[Step],
    ) -> Result<Option<String>, BoxError> {
        let mut script = RUN.key(format!("{MARKS}{}", cx.xid().log()));
        script.key(MARKS).arg(mode).arg(cx.xid().to_string());
        for Step { command, key, arguments } in steps {
            script.key(&key[..]).arg(command).arg(arguments.len());
            arguments.iter().for_each(|argument| _ = script.arg(&argument[..]));
        }
        let (place, problem): (isize, String) =
            script.invoke_async(&mut self.connection.clone()).await?;
        match usize::try_from(place - 1).ok().and_then(|place| steps.get(place)) {
            Some(Step { command, key, .. }) => {
                let key = key[..key.len().min(120)].escape_ascii();
                Err(format!("{command} on the key \"{key}\" is refused: {problem}").into())
            }
            None => Ok((place != 0).then_some(problem)),
        }
    }
}

impl Step {
    pub fn writes(&self) -> bool {
        self.command != "EXPECT"
    }
}
