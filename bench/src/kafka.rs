//! The Kafka server that `scripts/bench` has started.

use anyhow::Result;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;

use crate::works::url;

pub fn settings() -> Result<ClientConfig> {
    let mut settings = ClientConfig::new();
    settings.set("bootstrap.servers", url("DTM_BENCH_KAFKA")?.trim_start_matches("kafka://"));
    Ok(settings)
}

/// It has one partition. A topic that exists stays as it is.
pub async fn make_topic(settings: &ClientConfig, name: &str) -> Result<()> {
    let admin: AdminClient<DefaultClientContext> = settings.create()?;
    let topic = NewTopic::new(name, 1, TopicReplication::Fixed(1));
    admin.create_topics([&topic], &AdminOptions::new()).await?;
    Ok(())
}
