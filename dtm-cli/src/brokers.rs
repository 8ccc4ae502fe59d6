//! The brokers' clients, from their URLs.

use anyhow::{Context, Result};
use async_nats::{ConnectOptions, ServerAddr};
use dtm_rm::kafka::Options;
use percent_encoding::percent_decode_str;
use rdkafka::ClientConfig;

/// async-nats ignores a user and a password in the URL.
pub async fn nats(url: &str) -> Result<async_nats::Client> {
    let address: ServerAddr = url.parse().ok().context("its URL is malformed")?;
    let options = match (address.username().map(decoded), address.password().map(decoded)) {
        (Some(user), Some(password)) => ConnectOptions::with_user_and_password(user, password),
        (Some(token), None) => ConnectOptions::with_token(token),
        (None, _) => ConnectOptions::new(),
    };
    Ok(options.connect(address).await?)
}

/// The URL is `kafka://[USER:PASSWORD@]HOSTS[?SETTING=VALUE&…]`. A user logs in with SASL/PLAIN. The
/// settings are librdkafka's, and `dtm.prefix` and `dtm.at_least_once` stand for the store's options.
pub fn kafka(url: &str) -> Result<(ClientConfig, Options)> {
    let rest =
        url.strip_prefix("kafka://").context("its URL is malformed; write kafka://HOST:PORT")?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (login, hosts) = place.rsplit_once('@').unwrap_or(("", place));
    let (mut settings, mut options) = (ClientConfig::new(), Options::new());
    settings.set("bootstrap.servers", hosts.trim_end_matches('/'));
    if let Some((user, password)) = login.split_once(':') {
        settings.set("security.protocol", "sasl_plaintext").set("sasl.mechanism", "PLAIN");
        settings.set("sasl.username", decoded(user)).set("sasl.password", decoded(password));
    }
    for setting in query.split('&').filter(|setting| !setting.is_empty()) {
        match setting.split_once('=').unwrap_or((setting, "")) {
            ("dtm.prefix", prefix) => options = options.prefix(prefix),
            ("dtm.at_least_once", _) => options = options.at_least_once(),
            (name, value) => _ = settings.set(name, decoded(value)),
        }
    }
    Ok((settings, options))
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
