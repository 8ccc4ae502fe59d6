//! The public type of a store, and its guard. They are macros, so that each store has types of its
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
        /// [current](dtm_core::current) transaction, and fails if there is none. An error of dtm's
        /// own comes as the source of `sqlx::Error::Configuration`.
        #[derive(Clone)]
        pub struct $store {
            declared: dtm_core::internal::stores::Lazy<$crate::sql::Manager<$dialect>>,
            pool: $pool,
        }

        /// A sqlx executor that runs statements in one transaction.
        #[derive(Clone, Copy, Debug)]
        pub struct On<'a> {
            store: &'a $store,
            txn: &'a dtm_core::TxnRef,
        }

        /// A transaction's connection to the store. Pass `&mut *conn` to sqlx as the executor.
        ///
        /// It borrows the transaction, which cannot end until the guard is dropped. `conn.begin()`
        /// makes a savepoint. Never send `COMMIT` or `ROLLBACK` through it.
        #[derive(Debug)]
        pub struct Conn<'t>(dtm_core::rm::Work<'t, $crate::sql::Manager<$dialect>>);

        const _: () = {
            use dtm_core::{Error, Node, TxnRef};
            use $crate::sql::Manager;
            use $crate::sql::on_sqlx::{Pooled, SqlxDriver, Target};

            const BEGUN: &str = "a guard is made only once it has a connection";

            impl $store {
                /// Declares the database behind `pool` as `name`, and finishes what a crash left
                /// there.
                ///
                /// It fails, and says what is missing, if the server's version or settings, or the
                /// user's rights, cannot keep a commit whole.
                pub async fn declare(node: &Node, name: &str, pool: $pool) -> Result<Self, Error> {
                    Self::declare_with(node, name, pool, Options::new()).await
                }

                /// As [`Self::declare`], with the options of every transaction that names none.
                pub async fn declare_with(
                    node: &Node,
                    name: &str,
                    pool: $pool,
                    options: Options,
                ) -> Result<Self, Error> {
                    let driver = Box::new(SqlxDriver::new(pool.clone()));
                    let declared = Manager::declare(node, name, driver, options).await?;
                    Ok(Self { declared, pool })
                }

                /// An executor for `txn`, which need not be the current transaction.
                pub fn on<'a>(&'a self, txn: &'a TxnRef) -> On<'a> {
                    On { store: self, txn }
                }

                /// The connection that `txn` works through, for what needs the driver's own type.
                /// The store cannot see what is sent through it, so prefer the store as an executor.
                ///
                /// The transaction's first use of the store takes a connection from the pool, and
                /// keeps it until its end. Cancelling this call is safe, though it may abort a
                /// transaction that has used the store as an executor.
                pub async fn conn<'t>(&self, txn: &'t TxnRef) -> Result<Conn<'t>, Error> {
                    Manager::lend(&self.declared, txn, None).await.map(Conn)
                }

                /// The inbox `name`, which keeps its ids in this store. Each consumer of the same
                /// messages needs a name of its own, and its replicas share that.
                pub fn inbox(&self, name: &str) -> $crate::inbox::Inbox {
                    $crate::sql::inbox::inbox(&self.declared, name)
                }

                /// The pool, for work outside transactions.
                pub fn pool(&self) -> &$pool {
                    &self.pool
                }

                /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget)
                /// does.
                pub fn forget(self) {
                    self.declared.forget();
                }
            }

            $crate::sql::on_sqlx::executor!(&'_ $store, $database, |store| Target {
                declared: store.declared.clone(),
                txn: None,
            });
            $crate::sql::on_sqlx::executor!(On<'_>, $database, |on| Target {
                declared: on.store.declared.clone(),
                txn: Some(on.txn.clone()),
            });

            impl std::fmt::Debug for $store {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_tuple(stringify!($store)).field(&self.declared).finish()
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

/// Adds the methods of a store that has a server.
macro_rules! with_server {
    ($store:ident, $pool:ty) => {
        impl $store {
            /// As [`Self::declare_with`], but it does not wait for the server. Until the store has
            /// been reached and recovered, each use fails promptly, and the node's health says why.
            ///
            /// Make the pool with `connect_lazy`.
            pub async fn declare_lazy(
                node: &dtm_core::Node,
                name: &str,
                pool: $pool,
                options: Options,
            ) -> Result<Self, dtm_core::Error> {
                let shared = pool.clone();
                let driver =
                    move || Box::new($crate::sql::on_sqlx::SqlxDriver::new(shared.clone())) as _;
                let declared = $crate::sql::Manager::declare_lazy(node, name, driver, options)?;
                Ok(Self { declared, pool })
            }

            /// As [`Self::conn`], with options for this transaction. They must come with its first
            /// call.
            pub async fn conn_with<'t>(
                &self,
                txn: &'t dtm_core::TxnRef,
                options: Options,
            ) -> Result<Conn<'t>, dtm_core::Error> {
                $crate::sql::Manager::lend(&self.declared, txn, Some(options)).await.map(Conn)
            }
        }
    };
}
pub(crate) use with_server;

/// Makes `$type` an executor, whose statements run in `$target`.
macro_rules! executor {
    ($type:ty, $database:ty, |$this:ident| $target:expr) => {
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
                let $this = self;
                $target.fetch_many::<$database>(query)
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
                let $this = self;
                $target.fetch_optional::<$database>(query)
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
                let $this = self;
                $target.prepare_with::<$database>(sql, parameters)
            }

            fn describe<'e>(
                self,
                sql: sqlx::SqlStr,
            ) -> futures::future::BoxFuture<'e, sqlx::Result<sqlx::Describe<$database>>>
            where
                'c: 'e,
            {
                let $this = self;
                $target.describe::<$database>(sql)
            }
        }
    };
}
pub(crate) use executor;
