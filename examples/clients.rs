//! The brokers' clients, from URLs that may hold a user and a password.

use anyhow::{Context, Result};
use async_nats::{ConnectOptions, ServerAddr};
use rdkafka::ClientConfig;

/// async-nats ignores a user and a password in the URL.
pub async fn nats(url: &str, options: ConnectOptions) -> Result<async_nats::Client> {
    let address: ServerAddr = url.parse().ok().context("the URL is malformed")?;
    let options = match address.username().zip(address.password()) {
        Some((user, password)) => options.user_and_password(user.into(), password.into()),
        None => options,
    };
    Ok(options.connect(address).await?)
}

/// A user logs in with SASL/PLAIN.
pub fn kafka(url: &str) -> ClientConfig {
    let place = url.trim_start_matches("kafka://").trim_end_matches('/');
    let (login, hosts) = place.rsplit_once('@').unwrap_or(("", place));
    let mut settings = ClientConfig::new();
    settings.set("bootstrap.servers", hosts);
    if let Some((user, password)) = login.split_once(':') {
        settings.set("security.protocol", "sasl_plaintext").set("sasl.mechanism", "PLAIN");
        settings.set("sasl.username", user).set("sasl.password", password);
    }
    settings
}
