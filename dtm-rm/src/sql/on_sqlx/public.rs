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
        /// [current](dtm_core::current) transaction, and fails if there is none. An error of dtm's
        /// own comes as the source of `sqlx::Error::Configuration`.
        #[derive(Clone)]
        pub struct $store {
            declared: dtm_core::kit::Lazy<$crate::sql::Manager<$dialect>>,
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

        $crate::sql::declaring!($store, $pool, Conn<'t>, $crate::sql::on_sqlx::SqlxDriver::new);

        const _: () = {
            use dtm_core::kit::Lazy;
            use dtm_core::rm::Work;
            use dtm_core::{Error, TxnRef};
            use $crate::sql::on_sqlx::Pooled;
            use $crate::sql::{Manager, Target};

            const BEGUN: &str = "a guard is made only once it has a connection";

            impl $store {
                /// An executor for `txn`, which need not be the current transaction.
                pub fn on<'a>(&'a self, txn: &'a TxnRef) -> On<'a> {
                    On { store: self, txn }
                }

                fn new(declared: Lazy<Manager<$dialect>>, pool: $pool) -> Self {
                    Self { declared, pool }
                }

                fn target(&self) -> Target<$dialect> {
                    Target::new(&self.declared, None)
                }
            }

            impl On<'_> {
                fn target(&self) -> Target<$dialect> {
                    Target::new(&self.store.declared, Some(self.txn))
                }
            }

            impl<'t> Conn<'t> {
                async fn lent(work: Work<'t, Manager<$dialect>>) -> Result<Self, Error> {
                    Ok(Self(work))
                }
            }

            $crate::sql::on_sqlx::executor!(&'_ $store, $database);
            $crate::sql::on_sqlx::executor!(On<'_>, $database);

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

/// Makes `$type` an executor, whose statements run in its `target()`.
macro_rules! executor {
    ($type:ty, $database:ty) => {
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
                self.target().fetch_many::<$database>(query)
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
                self.target().execute::<$database>(query)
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
                self.target().fetch_optional::<$database>(query)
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
                self.target().prepare_with::<$database>(sql, parameters)
            }

            fn describe<'e>(
                self,
                sql: sqlx::SqlStr,
            ) -> futures::future::BoxFuture<'e, sqlx::Result<sqlx::Describe<$database>>>
            where
                'c: 'e,
            {
                self.target().describe::<$database>(sql)
            }
        }
    };
}
pub(crate) use executor;
