//! The scripts that vote, apply and release, and the marks that they leave.

use std::collections::HashMap;
use std::sync::LazyLock;

use dtm_core::{BoxError, LogId, Xid};
use redis::aio::ConnectionManager;
use redis::{FromRedisValue, RedisResult, Script, ScriptInvocation, cmd};

use super::claims::{Claim, Read, Step, claims, quoted};
use super::failover::{leave_a_replica, reconnect};
use crate::staged::queue::{Answer, Batch, Sink, Turn};

/// With a log's id, the name of the hash of that log's marks. All of dtm's keys start with it.
pub(super) const MARKS: &str = "dtm:v1:marks:";
pub(super) const ID: &str = "dtm:v1:marks:identity";
const HELD: &str = "dtm:v1:marks:held";
const HOLDERS: &str = "dtm:v1:marks:holders";
/// After a repeated attempt the first may still be on its way, so its mark is kept this long.
const LINGER_SECONDS: u64 = 3_600;

static VOTE: LazyLock<Script> = LazyLock::new(|| script(include_str!("vote.lua")));
static APPLY: LazyLock<Script> = LazyLock::new(|| script(include_str!("apply.lua")));
static RELEASE: LazyLock<Script> = LazyLock::new(|| script("release(next_argument())"));

pub(super) struct Database {
    pub connection: ConnectionManager,
    /// The id that the database keeps under [`ID`].
    pub id: String,
}

/// One transaction's writes, after its vote.
pub(super) struct Writes {
    pub steps: Vec<Step>,
    /// The id of the database that checked them. After a restart it is the declared one.
    pub voter: Option<String>,
}

pub(super) enum Verdict {
    /// Its keys are reserved, in the database of this id.
    Yes(Option<String>),
    /// It only read, what it read is unchanged, and nothing could be reserved.
    Unreserved,
    /// Another transaction has reserved one of its keys.
    Reserved(String),
    /// What it has read has changed since.
    Changed(String),
    Refused(String),
}

/// A script's verdict, the position from 1 of what that is about, and a text.
type Reply = (String, usize, String);

impl Database {
    pub async fn vote(&self, xid: &Xid, steps: &[Step], reads: &[Read]) -> RedisResult<Verdict> {
        let (mut script, claims) = (invocation(&VOTE, xid.log()), claims(steps, reads));
        add_steps(script.arg(xid.to_string()), steps);
        script.arg(reads.len());
        reads.iter().for_each(|Read { key, hash }| _ = script.arg(&key[..]).arg(hash));
        script.arg(claims.len());
        for (key, Claim { reads, writes, needs, leaves, amount, .. }) in &claims {
            script.arg(key).arg(reads).arg(writes).arg(needs).arg(leaves).arg(amount);
        }
        let (verdict, position, text): Reply = self.run(&script).await?;
        let at = position.saturating_sub(1);
        Ok(match (&*verdict, claims.get(at), reads.get(at), steps.get(at)) {
            ("yes", ..) => Verdict::Yes(Some(text).filter(|id| !id.is_empty())),
            ("reserved", Some((key, _)), ..) => Verdict::Reserved(format!(
                "the key {} is reserved by another transaction; if that lasts, see `dtm doctor`",
                quoted(key)
            )),
            ("changed", _, Some(read), _) => changed(read),
            (.., step) => Verdict::Refused(step.map_or(verdict, |step| step.refusal(&text))),
        })
    }

    /// Checks the reads alone, for a server or a user that cannot reserve.
    pub async fn read_again(&self, reads: &[Read]) -> RedisResult<Verdict> {
        for read in reads {
            let value: Option<Vec<u8>> =
                cmd("GET").arg(&read.key[..]).query_async(&mut self.connection.clone()).await?;
            if Read::new(&read.key, value.as_deref()) != *read {
                return Ok(changed(read));
            }
        }
        Ok(Verdict::Unreserved)
    }

    pub async fn release(&self, xid: &Xid) -> RedisResult<()> {
        let mut script = invocation(&RELEASE, xid.log());
        self.run(script.arg(xid.to_string())).await
    }

    /// The ids of all who have reservations.
    pub async fn holders(&self) -> RedisResult<Vec<String>> {
        let all: HashMap<String, Vec<u8>> =
            cmd("HGETALL").arg(HOLDERS).query_async(&mut self.connection.clone()).await?;
        Ok(all.into_keys().collect())
    }

    pub async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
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

    pub async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let mut remove = redis::pipe();
        for xid in marks {
            remove.cmd("HDEL").arg(format!("{MARKS}{}", xid.log())).arg(xid.to_string());
        }
        let removed = remove.exec_async(&mut self.connection.clone()).await;
        Ok(leave_a_replica(&self.connection, removed).await?)
    }

    async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        leave_a_replica(&self.connection, script.invoke_async(&mut self.connection.clone()).await)
            .await
    }

    /// Answers for each of `turns`. False if one has to wait.
    async fn apply_together(
        &self,
        batch: &Batch<Self>,
        turns: &[Turn<Writes>],
    ) -> RedisResult<bool> {
        let mut script = invocation(&APPLY, batch.log);
        script.arg(turns.len());
        for turn in turns {
            let Writes { steps, voter } = &turn.job.work;
            script.arg(turn.job.xid.to_string()).arg(if turn.is_repeat {
                "again"
            } else {
                "first"
            });
            add_steps(script.arg(voter.as_ref().unwrap_or(&self.id)), steps);
        }
        let replies: Vec<Reply> = self.run(&script).await?;
        if replies.iter().any(|(verdict, ..)| verdict == "elsewhere") {
            reconnect(&self.connection).await;
        }
        let mut has_applied_all = true;
        for (turn, (verdict, position, text)) in turns.iter().zip(replies) {
            let step = turn.job.work.steps.get(position.saturating_sub(1));
            has_applied_all &= matches!(&*verdict, "yes" | "damaged");
            let answer = match &*verdict {
                "yes" => Answer::Applied,
                "damaged" => Answer::Damaged(text),
                "skipped" => continue,
                "elsewhere" => Answer::Refused(
                    "the connection now reaches another database; point it back".into(),
                ),
                _ => Answer::Refused(step.map_or(verdict, |step| step.refusal(&text))),
            };
            batch.answer(turn, answer);
        }
        Ok(has_applied_all)
    }
}

impl Sink for Database {
    type Work = Writes;

    const BATCH: usize = 256;
    const RUNNERS: usize = 1;

    async fn apply(&self, batch: &Batch<Self>) -> Result<(), BoxError> {
        match self.apply_together(batch, &batch.turns).await {
            Err(error) if error.code() == Some("NOPERM") => {}
            applied => return Ok(applied.map(drop)?),
        }
        // The server refuses a whole script for one of its keys, so find the transaction at fault.
        for turn in &batch.turns {
            match self.apply_together(batch, std::slice::from_ref(turn)).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) if error.code() == Some("NOPERM") => {
                    batch.answer(turn, Answer::Refused(error.to_string()));
                }
                Err(error) => return Err(error.into()),
            }
            break;
        }
        Ok(())
    }
}

fn changed(read: &Read) -> Verdict {
    Verdict::Changed(format!("the key {} has changed since it was read", quoted(&read.key)))
}

fn script(own_part: &str) -> Script {
    Script::new(&[include_str!("common.lua"), own_part].concat())
}

fn invocation(script: &Script, log: LogId) -> ScriptInvocation<'_> {
    let mut invocation = script.key(format!("{MARKS}{log}"));
    invocation.key(MARKS).key(ID).key(HELD).key(HOLDERS);
    invocation
}

fn add_steps(script: &mut ScriptInvocation<'_>, steps: &[Step]) {
    script.arg(steps.len());
    for Step { command, key, arguments } in steps {
        script.key(&key[..]).arg(command).arg(arguments.len());
        arguments.iter().for_each(|argument| _ = script.arg(&argument[..]));
    }
}
