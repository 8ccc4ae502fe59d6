//! The methods that every SQL store's public type has, whatever its driver. They are macros, so that
//! each store has a type of its own, with its driver's names in the documentation and no bounds.
//!
//! The type must have the fields `declared` and `pool`, and a function `new` that takes those. Its
//! guard must have a function `lent`, which takes a session.

/// `$driver` makes the driver from the pool.
macro_rules! declaring {
    ($store:ident, $pool:ty, $conn:ty, $driver:expr) => {
        impl $store {
            /// Declares the database behind `pool` as `name`, and finishes what a crash left there.
            ///
            /// It fails, and says what is missing, if the server's version or settings, or the
            /// user's rights, cannot keep a commit whole.
            pub async fn declare(
                node: &dtm_core::Node,
                name: &str,
                pool: $pool,
            ) -> Result<Self, dtm_core::Error> {
                Self::declare_with(node, name, pool, Options::new()).await
            }

            /// As [`Self::declare`], with the options of every transaction that names none.
            pub async fn declare_with(
                node: &dtm_core::Node,
                name: &str,
                pool: $pool,
                options: Options,
            ) -> Result<Self, dtm_core::Error> {
                let driver = Box::new($driver(pool.clone()));
                Ok(Self::new(
                    $crate::sql::Manager::declare(node, name, driver, options).await?,
                    pool,
                ))
            }

            /// The connection that `txn` works through, for what needs the driver's own type. The
            /// store cannot see what is sent through it.
            ///
            /// The transaction's first use of the store takes a connection from the pool, and
            /// keeps it until its end. Cancelling this call is safe, though it may abort a
            /// transaction that has already run a statement through the store itself.
            pub async fn conn<'t>(
                &self,
                txn: &'t dtm_core::TxnRef,
            ) -> Result<$conn, dtm_core::Error> {
                <$conn>::lent($crate::sql::Manager::lend(&self.declared, txn).await?).await
            }

            /// The inbox `name`, which keeps its ids in this store. Each consumer of the same
            /// messages needs a name of its own, and its replicas share that.
            pub fn inbox(&self, name: &str) -> $crate::inbox::Inbox {
                $crate::sql::inbox::inbox(&self.declared, name)
            }

            /// Where `dtm_net::IdempotencyLayer` keeps this service's responses. It makes the table if
            /// that is missing.
            pub async fn responses(&self) -> Result<$crate::Responses, dtm_core::Error> {
                $crate::sql::inbox::responses(&self.declared).await
            }

            /// The queue of jobs `name`, which keeps them in this store. It makes its tables if they
            /// are missing. All replicas of a service share it, and no other service does.
            #[cfg(feature = "jobs")]
            pub async fn jobs<T>(
                &self,
                name: &str,
            ) -> Result<$crate::jobs::Jobs<T>, dtm_core::Error>
            where
                T: serde::Serialize + serde::de::DeserializeOwned,
            {
                let carrier = || $crate::sql::Carrying::new(self.declared.clone()) as _;
                $crate::jobs::Jobs::open(self.declared.node(), &carrier, name).await
            }

            /// Reservations at `provider`, which this store keeps track of under `name`. It makes its
            /// tables if they are missing, and starts to finish what any replica has left unfinished.
            #[cfg(feature = "jobs")]
            pub async fn reservations<P: $crate::reservations::Provider>(
                &self,
                name: &str,
                provider: P,
            ) -> Result<$crate::reservations::Reservations<P>, dtm_core::Error> {
                let carrier = || $crate::sql::Carrying::new(self.declared.clone()) as _;
                let node = self.declared.node();
                $crate::reservations::Reservations::open(node, &carrier, name, provider).await
            }

            /// The objects of `bucket`, whose changes this store keeps track of under `name`. It makes
            /// its tables if they are missing, and starts to finish what any replica has left unfinished.
            #[cfg(feature = "object-store")]
            pub async fn objects(
                &self,
                name: &str,
                bucket: $crate::objects::Bucket,
            ) -> Result<$crate::objects::Objects, dtm_core::Error> {
                let carrier = || $crate::sql::Carrying::new(self.declared.clone()) as _;
                $crate::objects::Objects::open(self.declared.node(), &carrier, name, bucket).await
            }

            /// The pool, for work outside transactions.
            pub fn pool(&self) -> &$pool {
                &self.pool
            }

            /// The SQL that makes each of dtm's own tables on this kind of server, by the table's name.
            pub fn schema() -> std::collections::BTreeMap<&'static str, String> {
                $crate::OwnTables::schema(|store: &Self| &store.declared)
            }

            /// dtm's own tables in the database behind `pool`, for an operator who has no node.
            pub fn own_tables(pool: $pool) -> $crate::OwnTables {
                $crate::OwnTables::new(|store: &Self| &store.declared, Box::new($driver(pool)))
            }

            /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
            pub fn forget(self) {
                $crate::sql::Manager::forget(self.declared);
            }
        }

        impl std::fmt::Debug for $store {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($store)).field(&self.declared).finish()
            }
        }
    };
}
pub(crate) use declaring;

/// Adds the methods of a store that has a server.
macro_rules! with_server {
    ($store:ident, $pool:ty, $driver:expr) => {
        impl $store {
            /// As [`Self::declare_with`], but it does not wait for the server. Until the store has
            /// been reached and recovered, each use fails promptly, and the node's health says why.
            ///
            /// The pool must not connect when it is made. With sqlx, use `connect_lazy`.
            pub async fn declare_lazy(
                node: &dtm_core::Node,
                name: &str,
                pool: $pool,
                options: Options,
            ) -> Result<Self, dtm_core::Error> {
                let shared = pool.clone();
                let driver = move || Box::new($driver(shared.clone())) as _;
                Ok(Self::new(
                    $crate::sql::Manager::declare_lazy(node, name, driver, options).await?,
                    pool,
                ))
            }
        }
    };
}
pub(crate) use with_server;
