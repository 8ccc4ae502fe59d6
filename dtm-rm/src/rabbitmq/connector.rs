//! How the store connects, at first and after each loss.

use std::fmt;
use std::sync::Arc;

use dtm_core::BoxError;
use futures::future::BoxFuture;
use lapin::uri::AMQPUri;
use lapin::{Connection, ConnectionProperties};

type Connect = dyn Fn() -> BoxFuture<'static, Result<Connection, BoxError>> + Send + Sync;

/// A way to connect to RabbitMQ. A URL is one.
#[derive(Clone)]
pub struct Connector {
    connect: Arc<Connect>,
    /// Its host and port, if they are known.
    pub(super) address: String,
    pub(super) virtual_host: Option<String>,
}

impl Connector {
    /// For a connection that needs more than a URL, such as a client certificate. Leave lapin's own
    /// recovery off, since the store calls `connect` again by itself.
    pub fn new<F>(connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = lapin::Result<Connection>> + Send + 'static,
    {
        let connect: Arc<Connect> = Arc::new(move || {
            let connecting = connect();
            Box::pin(async { Ok(connecting.await?) })
        });
        Self { connect, address: String::new(), virtual_host: None }
    }

    pub(super) async fn connect(&self) -> Result<Connection, BoxError> {
        let explain = |error| {
            format!("{error}; check that the broker is up, and the user, password and virtual host")
        };
        Ok((self.connect)().await.map_err(explain)?)
    }
}

impl From<&str> for Connector {
    fn from(url: &str) -> Self {
        // The parser's own message may quote the URL, and so the password.
        let uri = url.parse::<AMQPUri>().ok();
        let address = uri.as_ref().map(|it| format!("{}:{}", it.authority.host, it.authority.port));
        let virtual_host = uri.as_ref().map(|it| it.vhost.clone());
        let connect: Arc<Connect> = Arc::new(move || {
            let uri = uri
                .clone()
                .ok_or("its URL is malformed, unlike amqp://USER:PASSWORD@HOST:PORT/VHOST");
            Box::pin(async {
                Ok(Connection::connect_uri(uri?, ConnectionProperties::default()).await?)
            })
        });
        Self { connect, address: address.unwrap_or_default(), virtual_host }
    }
}

impl From<&String> for Connector {
    fn from(url: &String) -> Self {
        url.as_str().into()
    }
}

impl From<String> for Connector {
    fn from(url: String) -> Self {
        url.as_str().into()
    }
}

impl fmt::Debug for Connector {
    /// Leaves out the URL, which may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connector").finish_non_exhaustive()
    }
}
