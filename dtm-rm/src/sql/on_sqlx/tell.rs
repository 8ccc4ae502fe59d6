//! Telling afterwards whether sqlx's `Transaction` has kept its savepoint or rolled it back.
//!
//! sqlx does not say. In PostgreSQL a setting that is made under the savepoint goes with its rollback. The
//! other servers have no such thing, but there sqlx's savepoint is still set after a rollback, and only then.

use crate::sql::{Checkout, SqlResult};

pub(super) enum Tell {
    /// Its value.
    Setting(u32),
    /// sqlx's name for it.
    Savepoint(String),
}

impl Tell {
    /// Call it just before `begin`.
    pub async fn prepare(checkout: &mut Checkout, undoes_settings: bool) -> SqlResult<Self> {
        if undoes_settings {
            return Ok(Self::Setting(fastrand::u32(..1 << 31)));
        }
        // On SQLite the depth falls only once a dropped savepoint's rollback has had its turn.
        checkout.send("SELECT 1".into()).await?;
        // The first keeps an older one of that name from being released, and takes the second along.
        let name = format!("_sqlx_savepoint_{}", checkout.depth());
        checkout.send(format!("SAVEPOINT {name}; SAVEPOINT dtm_tell")).await?;
        Ok(Self::Savepoint(name))
    }

    /// What to send just after `begin`.
    pub fn inside(&self) -> Option<String> {
        match self {
            Self::Setting(value) => Some(format!("SET LOCAL dtm.kept = {value}")),
            Self::Savepoint(_) => None,
        }
    }

    /// False unless that is certain.
    pub async fn was_kept(&self, checkout: &mut Checkout) -> bool {
        match self {
            Self::Setting(value) => checkout
                .texts("SHOW dtm.kept".into())
                .await
                .is_ok_and(|it| it == [value.to_string()]),
            Self::Savepoint(name) => {
                let released =
                    checkout.send(format!("RELEASE SAVEPOINT {name}; RELEASE SAVEPOINT dtm_tell"));
                released.await.is_err_and(|error| error.server().is_some())
            }
        }
    }
}
