//! The public type of a store on sqlx, and its guard. They are macros, so that each store has types of its
//! own, with sqlx's names in their documentation and no bounds.

/// Defines `$store`, `On` and `Conn`.
macro_rules! store {
    (
        $(#[$doc:meta])*
        $store:ident { dialect: $dialect:ty, database: $database:ty, pool: $pool:ty, connection: $connection:ty $(,)? }
    ) => {
        $(#[$doc])*
        ///
        /// A reference to it is a sqlx executor, which runs each statement in the
        /// [current](dtm_core::current) transaction. With none it fails, except where the application
        /// has asked for none, as with [`without_transaction`](dtm_core::without_transaction). There it
        /// works as its pool does. An error of dtm's own comes as the source of
        /// `sqlx::Error::Configuration`.
        ///
        /// It is also a `sqlx::Acquire`, which lends the transaction's connection as `conn` does. Its
        /// `begin` makes a savepoint, and opens one more connection to the server while that lasts.
        #[derive(Clone)]
        pub struct $store {
            declared: dtm_core::kit::Lazy<$crate::sql::Manager<$dialect>>,
            pool: $pool,
            sleeves: std::sync::Arc<$crate::sql::on_sqlx::Sleeves<$database>>,
        }

        /// A sqlx executor that runs statements in one transaction, or in the current one if there is any.
        #[derive(Clone, Copy, Debug)]
        pub struct On<'a> {
            store: &'a $store,
            txn: Option<&'a dtm_core::TxnRef>,
        }

        /// What `sqlx::Acquire` gives: the transaction's connection until this is dropped, or one of the pool's.
        pub struct Acquired($crate::sql::on_sqlx::Acquired<$database>);

        /// A transaction's connection to the store. Pass `&mut *conn` to sqlx as the executor.
        ///
        /// It borrows the transaction, which cannot end until the guard is dropped. `conn.begin()`
        /// makes a savepoint. Never send `COMMIT` or `ROLLBACK` through it.
        #[derive(Debug)]
        pub struct Conn<'t>(dtm_core::rm::Work<'t, $crate::sql::Manager<$dialect>>);

        $crate::sql::declaring!($store, $pool, Conn<'t>, $crate::sql::on_sqlx::SqlxDriver::new);

        const _: () = {
            use dtm_core::kit::Lazy;
            use dtm_core::rm::Work;
            use dtm_core::{Error, TxnRef};
            use $crate::sql::on_sqlx::Pooled;
            use $crate::sql::{Manager, Place, Target};

            const BEGUN: &str = "a guard is made only once it has a connection";

            impl $store {
                /// An executor for `txn`, which need not be the current transaction.
                pub fn on<'a>(&'a self, txn: &'a TxnRef) -> On<'a> {
                    On { store: self, txn: Some(txn) }
                }

                /// An executor for the current transaction, which works as the pool does if there is none.
                pub fn or_pool(&self) -> On<'_> {
                    On { store: self, txn: None }
                }

                fn new(declared: Lazy<Manager<$dialect>>, pool: $pool) -> Self {
                    Self { declared, pool, sleeves: Default::default() }
                }

                fn store(&self) -> &Self {
                    self
                }

                fn target(&self) -> Target<$dialect, $pool> {
                    Target::new(&self.declared, &self.pool, Place::Current)
                }
            }

            impl On<'_> {
                fn store(&self) -> &$store {
                    self.store
                }

                fn target(&self) -> Target<$dialect, $pool> {
                    let place = self.txn.cloned().map_or(Place::CurrentOrPool, Place::In);
                    Target::new(&self.store.declared, &self.store.pool, place)
                }
            }

            impl<'t> Conn<'t> {
                async fn lent(work: Work<'t, Manager<$dialect>>) -> Result<Self, Error> {
                    Ok(Self(work))
                }
            }

            $crate::sql::on_sqlx::executor!(&'_ $store, $database);
            $crate::sql::on_sqlx::executor!(On<'_>, $database);

            impl std::ops::Deref for Acquired {
                type Target = $connection;

                fn deref(&self) -> &$connection {
                    &self.0
                }
            }

            impl std::ops::DerefMut for Acquired {
                fn deref_mut(&mut self) -> &mut $connection {
                    &mut self.0
                }
            }

            impl std::fmt::Debug for Acquired {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_struct("Acquired").finish_non_exhaustive()
                }
            }

            impl std::ops::Deref for Conn<'_> {
                type Target = $connection;

                fn deref(&self) -> &$connection {
                    Pooled::<$database>::inside(self.0.checkout.as_deref().expect(BEGUN))
                }
            }

            impl std::ops::DerefMut for Conn<'_> {
                fn deref_mut(&mut self) -> &mut $connection {
                    Pooled::<$database>::inside_mut(self.0.checkout.as_mut().expect(BEGUN).for_application())
                }
            }
        };
    };
}
pub(crate) use store;

/// Makes `$type` an executor and an `Acquire`, whose statements run in its `target()`.
macro_rules! executor {
    ($type:ty, $database:ty) => {
        impl<'c> sqlx::Acquire<'c> for $type {
            type Database = $database;
            type Connection = Acquired;

            fn acquire(self) -> futures::future::BoxFuture<'c, sqlx::Result<Acquired>> {
                let target = self.target();
                Box::pin(async { target.acquire().await.map(Acquired) })
            }

            fn begin(
                self,
            ) -> futures::future::BoxFuture<'c, sqlx::Result<sqlx::Transaction<'c, $database>>>
            {
                let (target, sleeves) = (self.target(), self.store().sleeves.clone());
                Box::pin(async { target.begin(sleeves).await })
            }
        }

        impl<'c> sqlx::Executor<'c> for $type {
            type Database = $database;

            fn fetch_many<'e, 'q: 'e, E>(
                self,
                query: E,
            ) -> futures::stream::BoxStream<
                'e,
                sqlx::Result<
                    sqlx::Either<
                        <$database as sqlx::Database>::QueryResult,
                        <$database as sqlx::Database>::Row,
                    >,
                >,
            >
            where
                'c: 'e,
                E: 'q + sqlx::Execute<'q, $database>,
            {
                self.target().fetch_many(query)
            }

            fn execute<'e, 'q: 'e, E>(
                self,
                query: E,
            ) -> futures::future::BoxFuture<
                'e,
                sqlx::Result<<$database as sqlx::Database>::QueryResult>,
            >
            where
                'c: 'e,
                E: 'q + sqlx::Execute<'q, $database>,
            {
                self.target().execute(query)
            }

            fn fetch_optional<'e, 'q: 'e, E>(
                self,
                query: E,
            ) -> futures::future::BoxFuture<
                'e,
                sqlx::Result<Option<<$database as sqlx::Database>::Row>>,
            >
            where
                'c: 'e,
                E: 'q + sqlx::Execute<'q, $database>,
            {
                self.target().fetch_optional(query)
            }

            fn prepare_with<'e>(
                self,
                sql: sqlx::SqlStr,
                parameters: &'e [<$database as sqlx::Database>::TypeInfo],
            ) -> futures::future::BoxFuture<
                'e,
                sqlx::Result<<$database as sqlx::Database>::Statement>,
            >
            where
                'c: 'e,
            {
                self.target().prepare_with(sql, parameters)
            }

            fn describe<'e>(
                self,
                sql: sqlx::SqlStr,
            ) -> futures::future::BoxFuture<'e, sqlx::Result<sqlx::Describe<$database>>>
            where
                'c: 'e,
            {
                self.target().describe(sql)
            }
        }
    };
}
pub(crate) use executor;
