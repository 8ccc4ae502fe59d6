//! Making rdkafka's clients from the user's settings and context.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use dtm_core::BoxError;
use parking_lot::Mutex;
use rdkafka::client::{DefaultClientContext, OAuthToken};
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message};

use super::blocking::Detached;
use super::group::Group;

/// A record's offset, or why it has none.
pub(super) type Delivery = Result<i64, KafkaError>;

#[derive(Clone)]
pub(super) struct Settings {
    pub config: ClientConfig,
    user: UserContext,
}

/// The application's own context, if it has one.
#[derive(Clone, Default)]
pub(super) struct UserContext(Option<Arc<dyn Callbacks>>);

/// The context of each of the store's clients.
pub(super) struct Context {
    user: UserContext,
    /// The client's last word on why it cannot connect.
    pub last_error: Mutex<Option<String>>,
    /// The addresses of the brokers that were up when it last asked.
    pub brokers: Mutex<Vec<String>>,
    /// A producer's deliveries so far, each with its record's position in the set.
    pub deliveries: Mutex<Vec<(usize, Delivery)>>,
    /// A consumer's partitions.
    pub group: Group,
}

/// A [`ClientContext`] of any type.
trait Callbacks: Send + Sync {
    fn makes_tokens(&self) -> bool;
    fn on_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>>;
    fn on_log(&self, level: RDKafkaLogLevel, facility: &str, line: &str);
    fn on_statistics(&self, json: &[u8]);
    fn on_error(&self, error: KafkaError, reason: &str);
}

impl Settings {
    /// The user's, with what every client of the store needs.
    pub fn new(config: &ClientConfig, user: UserContext) -> Self {
        let mut settings = Self { config: config.clone(), user };
        settings.config.remove("transactional.id");
        settings
            .suggest("reconnect.backoff.max.ms", "1000")
            .suggest("socket.nagle.disable", "true");
        if config.get("debug").is_none() {
            // Each client would warn of the settings that are meant for the other kind.
            settings.config.set_log_level(RDKafkaLogLevel::Error);
        }
        settings
    }

    /// Other settings, with the same context.
    pub fn with(&self, config: &ClientConfig) -> Self {
        Self::new(config, self.user.clone())
    }

    /// Sets it, unless the user has.
    pub fn suggest(&mut self, name: &str, value: &str) -> &mut Self {
        if self.config.get(name).is_none() {
            self.config.set(name, value);
        }
        self
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.config.get(name)?.parse().ok()
    }

    /// Whether a client logs in only while it is polled, with a token from the user's context.
    pub fn needs_polling(&self) -> bool {
        self.user.callbacks().makes_tokens()
    }

    pub fn create<C>(&self) -> Result<Detached<C>, BoxError>
    where
        C: FromClientConfigAndContext<Context> + Send,
    {
        let (last_error, brokers, deliveries, group) = Default::default();
        let context = Context { user: self.user.clone(), last_error, brokers, deliveries, group };
        match self.config.create_with_context(context) {
            Ok(client) => Ok(Detached::new(client)),
            // rdkafka's own message quotes the value, and that may be a secret.
            Err(KafkaError::ClientConfig(_, _, name, _)) => {
                Err(format!("librdkafka does not know the setting {name:?}, refuses its value, or was built without what it needs; check it, and rdkafka's features").into())
            }
            Err(other) => Err(other.into()),
        }
    }
}

impl UserContext {
    pub fn new(context: impl ClientContext + 'static) -> Self {
        Self(Some(Arc::new(context)))
    }

    fn callbacks(&self) -> &dyn Callbacks {
        self.0.as_deref().unwrap_or(&DefaultClientContext)
    }
}

impl PartialEq for UserContext {
    fn eq(&self, other: &Self) -> bool {
        let address = |it: &Self| it.0.as_ref().map(|context| Arc::as_ptr(context).cast::<()>());
        address(self) == address(other)
    }
}

impl Eq for UserContext {}

impl fmt::Debug for UserContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        match self.user.callbacks() {
            user if user.makes_tokens() => user.on_token(config),
            _ => Err("give the store a context that makes tokens, with `Options::context`".into()),
        }
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, line: &str) {
        self.user.callbacks().on_log(level, facility, line);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.user.callbacks().on_statistics(json);
    }

    /// The store reports an outage once, where rdkafka's own context would log each attempt.
    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.last_error.lock() = Some(reason.into());
        }
        self.user.0.as_ref().inspect(|user| user.on_error(error, reason));
    }
}

impl ProducerContext for Context {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, position: usize) {
        let delivery = result.as_ref().map(Message::offset).map_err(|(error, _)| error.clone());
        self.deliveries.lock().push((position, delivery));
    }
}

impl ConsumerContext for Context {
    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        self.group.follow(rebalance);
    }
}

impl<C: ClientContext> Callbacks for C {
    fn makes_tokens(&self) -> bool {
        C::ENABLE_REFRESH_OAUTH_TOKEN
    }

    fn on_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.generate_oauth_token(config)
    }

    fn on_log(&self, level: RDKafkaLogLevel, facility: &str, line: &str) {
        self.log(level, facility, line);
    }

    fn on_statistics(&self, json: &[u8]) {
        self.stats_raw(json);
    }

    fn on_error(&self, error: KafkaError, reason: &str) {
        self.error(error, reason);
    }
}
