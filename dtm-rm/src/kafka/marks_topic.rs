//! Making the topic of the marks, and judging one that is there.

use std::collections::HashMap;
use std::time::Duration;

use dtm_core::BoxError;
use rdkafka::admin::{NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode::{self, *};
use tokio::time::sleep;

use super::asker::{Admin, Asker, Described};
use super::settings::Settings;

const REPLICAS: usize = 3;
/// How often a new topic is looked for, since each broker hears of it in its own time.
const LOOKS: usize = 100;
const PAUSE: Duration = Duration::from_millis(50);

pub(super) struct MarksTopic {
    name: String,
    brokers: usize,
    replicas: usize,
    /// There are none if the user may not ask.
    settings: HashMap<String, String>,
}

impl MarksTopic {
    /// Makes it if it is missing.
    pub async fn ensure(
        settings: &Settings,
        admin: Option<&Admin>,
        name: String,
    ) -> Result<Self, BoxError> {
        // Otherwise the question could make it, with the wrong settings.
        let mut settings = settings.clone();
        settings.config.set("allow.auto.create.topics", "false");
        let asker = Asker::new(&settings)?;
        let mut found = asker.describe(&name).await?;
        if let (Err(UnknownTopicOrPartition), Some(admin)) = (found.topic, admin)
            && let Some(code) = make(admin, &name, found.brokers).await?
        {
            return Err(cannot_have(&name, code));
        }
        for _ in 0..if admin.is_some() { LOOKS } else { 0 } {
            if matches!(found.topic, Ok(_) | Err(TopicAuthorizationFailed)) {
                break;
            }
            sleep(PAUSE).await;
            found = asker.describe(&name).await?;
        }
        let Described { brokers, topic } = found;
        let replicas = topic.map_err(|code| cannot_have(&name, code))?.replicas;
        let settings = match admin {
            Some(admin) => admin.settings_of(&name).await?,
            None => HashMap::new(),
        };
        Ok(Self { name, brokers, replicas, settings })
    }

    /// Fails if it could lose marks that this cluster could keep.
    pub fn judge(&self) -> Result<(), BoxError> {
        let Self { name, brokers, replicas, .. } = self;
        let expires = self.get("cleanup.policy").is_some_and(|policy| policy.contains("delete"))
            && ["retention.ms", "retention.bytes"].iter().any(|it| self.get(it) != Some("-1"));
        let why = if *replicas < REPLICAS.min(*brokers) {
            let wanted = REPLICAS.min(*brokers);
            format!(
                "has {replicas} of the {wanted} replicas that it could have; add them with kafka-reassign-partitions"
            )
        } else if expires {
            "lets its records expire; give it `cleanup.policy=compact`".into()
        } else if *replicas > 1 && self.get("unclean.leader.election.enable") == Some("true") {
            "can elect a leader that lacks records; give it `unclean.leader.election.enable=false`"
                .into()
        } else {
            return Ok(());
        };
        Err(format!("the topic {name:?} {why}, or accept repeats with `Options::at_least_once`")
            .into())
    }

    /// Not every client can read that.
    pub fn has_zstd(&self) -> bool {
        self.get("compression.type") == Some("zstd")
    }

    fn get(&self, setting: &str) -> Option<&str> {
        self.settings.get(setting).map(String::as_str)
    }
}

/// Gives the last refusal, unless the topic now exists.
///
/// It asks for all replicas even if fewer brokers are up, since others may only be restarting. A hosted
/// cluster may keep every setting but the policy for itself.
async fn make(
    admin: &Admin,
    name: &str,
    brokers: usize,
) -> Result<Option<RDKafkaErrorCode>, BoxError> {
    let mut refusal = None;
    for replicas in (brokers.clamp(1, REPLICAS)..=REPLICAS).rev() {
        let factor = || TopicReplication::Fixed(replicas as i32);
        let bare = || NewTopic::new(name, 1, factor()).set("cleanup.policy", "compact");
        // The first two keep it durable, and the others quick to read with any client.
        let tuned = bare()
            .set("min.insync.replicas", if replicas == REPLICAS { "2" } else { "1" })
            .set("unclean.leader.election.enable", "false")
            .set("compression.type", "uncompressed")
            .set("segment.ms", "600000")
            .set("delete.retention.ms", "600000");
        for topic in [tuned, bare()] {
            refusal = admin.make(&topic).await?;
            match refusal {
                None | Some(TopicAlreadyExists) => return Ok(None),
                Some(InvalidReplicationFactor) => break,
                Some(_) => {}
            }
        }
    }
    Ok(refusal)
}

fn cannot_have(name: &str, code: RDKafkaErrorCode) -> BoxError {
    let grant = match code {
        TopicAuthorizationFailed => ", and grant Read and Write on it",
        _ => "",
    };
    format!("cannot find or make the topic {name:?} ({code}); make it with `cleanup.policy=compact` and up to {REPLICAS} replicas{grant}").into()
}
