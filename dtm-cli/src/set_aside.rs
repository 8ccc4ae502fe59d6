//! `dtm set-aside`: the messages that consumers have given up, as their broker has them.

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use dtm_core::{Error, Node};
use dtm_net::internal::ids::Failure;
use dtm_net::internal::outbox::{LISTED, bytes};
use dtm_net::internal::report::{Bytes, Header};
use dtm_rm::broker::SetAsideMessage;
use dtm_rm::{kafka::Kafka, nats::Nats, rabbitmq::RabbitMq};
use serde::Serialize;

use crate::args::Common;
use crate::exit::{Finding, Usage};
use crate::print::{self, clip, line, table};
use crate::source::Taken;
use crate::source::any_store;
use crate::{brokers, typed};

#[derive(Args)]
pub struct Arguments {
    /// The broker: nats://…, kafka://… or amqp://….
    url: String,
    /// The subject, topic or queue that the consumer sets messages aside in.
    place: String,
    /// The most messages to list.
    #[arg(long, default_value_t = LISTED)]
    limit: usize,
    /// With their keys, headers and bodies.
    #[arg(long)]
    content: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Send one message back to where it came from.
    Replay {
        /// Its id, as `dtm set-aside` lists it.
        id: String,
    },
    /// Send them all back.
    ReplayAll,
}

enum Broker {
    Nats(Nats),
    Kafka(Kafka),
    RabbitMq(RabbitMq),
}

#[derive(Serialize)]
struct Listed {
    id: String,
    source: String,
    error: String,
    content: Option<Content>,
}

#[derive(Serialize)]
struct Content {
    key: Option<Bytes>,
    headers: Vec<Header>,
    body: Option<Bytes>,
}

macro_rules! on {
    ($broker:expr, |$store:ident| $work:expr) => {
        match $broker {
            Broker::Nats($store) => $work,
            Broker::Kafka($store) => $work,
            Broker::RabbitMq($store) => $work,
        }
    };
}

pub async fn run(common: &Common, arguments: &Arguments) -> Result<Finding> {
    let Taken { node, .. } = &Taken::scratch(any_store()).await?;
    let done = work(common, arguments, node).await;
    node.shutdown().await;
    done.map(|()| Finding::Fine)
}

async fn work(common: &Common, arguments: &Arguments, node: &Node) -> Result<()> {
    let (broker, place) =
        (Broker::declare(node, typed::trim(&arguments.url)).await?, typed::trim(&arguments.place));
    let count = match &arguments.command {
        None => {
            let found = on!(&broker, |it| it.list_set_aside(place, arguments.limit).await)?;
            return list(common, arguments, found);
        }
        Some(Command::Replay { id }) => {
            match on!(&broker, |it| it.replay(place, typed::trim(id)).await) {
                Err(Error::Refused(why)) => bail!(Failure::NotFound(why)),
                replayed => replayed.map(|()| 1)?,
            }
        }
        Some(Command::ReplayAll) => on!(&broker, |it| it.replay_all(place).await)?,
    };
    match common.json {
        true => print::json(&serde_json::json!({ "replayed": count })),
        false => line(format!("Replayed: {count}.")),
    }
}

fn list(common: &Common, arguments: &Arguments, found: Vec<SetAsideMessage>) -> Result<()> {
    let listed = |SetAsideMessage { id, source, error, key, headers, body, .. }| {
        let headers = headers.into_iter().map(|(name, value)| Header { name, value: bytes(value) });
        let content =
            Content { key: key.map(bytes), headers: headers.collect(), body: body.map(bytes) };
        Listed { id, source, error, content: arguments.content.then_some(content) }
    };
    let (count, found) = (found.len(), Vec::from_iter(found.into_iter().map(listed)));
    if common.json {
        return print::json(&found);
    } else if found.is_empty() {
        return line("Nothing is set aside there.");
    }
    if !arguments.content {
        let row = |it: &Listed| [it.id.clone(), it.source.clone(), clip(&it.error, 160)];
        table(["ID", "SOURCE", "ERROR"], found.iter().map(row))?;
    }
    for Listed { id, source, error, content } in found {
        let Some(Content { key, headers, body }) = content else { continue };
        let mut fields = vec![("Message", id), ("Source", source), ("Error", error)];
        fields.extend(key.map(|key| ("Key", print::bytes(key))));
        fields.extend(
            headers
                .into_iter()
                .map(|it| ("Header", format!("{}: {}", it.name, print::bytes(it.value)))),
        );
        fields.push(("Body", body.map_or("none; it is a tombstone".into(), print::bytes)));
        print::fields(&fields).and_then(|()| line(""))?;
    }
    if count == arguments.limit {
        line(format!("There may be more than these {count}; see --limit."))?;
    }
    line("Next step: fix the cause, and add `replay ID` or `replay-all` to this command.")
}

impl Broker {
    async fn declare(node: &Node, url: &str) -> Result<Self> {
        Ok(match url.split_once("://").map(|(kind, _)| kind) {
            Some("nats") => {
                let client = brokers::nats(url).await.context("cannot reach the broker")?;
                Self::Nats(Nats::declare(node, "broker", async_nats::jetstream::new(client)).await?)
            }
            // A consumer drops a replay's repeat, so this needs no rights to the marks.
            Some("kafka") => {
                let (settings, options) = brokers::kafka(url)?;
                Self::Kafka(
                    Kafka::declare_with(node, "broker", &settings, options.at_least_once()).await?,
                )
            }
            Some("amqp" | "amqps") => Self::RabbitMq(RabbitMq::declare(node, "broker", url).await?),
            _ => bail!(Usage("set-aside takes a broker's URL, with nats://, kafka:// or amqp://")),
        })
    }
}
