//! Reading a row's body with no broker at hand. The tuples are the starts of the brokers' stored formats.

use dtm_core::MessageContent;

#[cfg(any(feature = "kafka", feature = "nats", feature = "rabbitmq"))]
use crate::staged::Format;

type Reader = fn(&[u8]) -> Option<MessageContent>;

const READERS: &[Reader] = &[
    #[cfg(feature = "kafka")]
    kafka,
    #[cfg(feature = "nats")]
    nats,
    #[cfg(feature = "rabbitmq")]
    rabbitmq,
];

/// What no reader knows is given as it is stored.
pub(super) fn read(stored: Vec<u8>) -> MessageContent {
    READERS.iter().find_map(|read| read(&stored)).unwrap_or_else(|| {
        let mut content = MessageContent::default();
        content.body = Some(stored);
        content
    })
}

#[cfg(feature = "kafka")]
fn kafka(stored: &[u8]) -> Option<MessageContent> {
    let (topic, _partition, key, value, headers): (_, Option<i32>, _, _, _) =
        Format::KAFKA.read(stored).ok()?;
    let mut content = MessageContent::default();
    (content.destination, content.key) = (Some(topic), key);
    (content.headers, content.body) = (headers, value);
    Some(content)
}

#[cfg(feature = "nats")]
fn nats(stored: &[u8]) -> Option<MessageContent> {
    let (subject, headers, payload) = Format::NATS.read(stored).ok()?;
    let mut content = MessageContent::default();
    (content.destination, content.headers, content.body) = (Some(subject), headers, Some(payload));
    Some(content)
}

#[cfg(feature = "rabbitmq")]
fn rabbitmq(stored: &[u8]) -> Option<MessageContent> {
    let (exchange, routing_key, properties, body): (_, _, Vec<u8>, _) =
        Format::RABBITMQ.read(stored).ok()?;
    let (_, properties) = lapin::protocol::basic::parse_properties(&properties[..]).ok()?;
    let mut content = MessageContent::default();
    (content.destination, content.key, content.body) =
        (Some(exchange), Some(routing_key), Some(body));
    for (name, value) in properties.headers().iter().flatten() {
        let text = value.as_long_string().map(|text| text.as_bytes().into());
        content
            .headers
            .push((name.to_string(), text.unwrap_or_else(|| format!("{value:?}").into())));
    }
    Some(content)
}
