//! Committing and rolling back a prepared transaction.
//!
//! It belongs to the role that the application had taken when it was prepared, and only that role or
//! a superuser may finish it. So the session takes that role for the one statement.

use dtm_core::{BoxError, Decision, Xid};
use tokio::time::Instant;

use super::errors::{ACCESS_DENIED, UNDEFINED_OBJECT, code};
use super::standbys::{self, Settings};
use crate::sql::{Checkout, Row, SqlError, SqlResult};

/// What one session needs in order to finish one prepared transaction. Names are quoted.
#[derive(Clone, Debug)]
pub(super) struct Finisher {
    /// The transaction's owner, unless that is the session's current user.
    owner: Option<String>,
    /// The session's `role` setting, to go back to.
    role: String,
    login: String,
    pub standbys: Settings,
}

#[derive(Clone, Copy)]
pub(super) enum Finished {
    /// The standbys have it too, if there are any.
    Everywhere,
    /// This server has it, and its standbys may not.
    Here,
    NotFound,
}

/// How many there are in [`columns`].
const COLUMNS: usize = 6;

/// What [`Finisher::read`] takes.
pub(super) fn columns() -> String {
    format!(
        "quote_ident(current_user), quote_ident(current_setting('role')), \
         quote_ident(session_user), {}",
        standbys::COLUMNS
    )
}

impl Finisher {
    /// For the session that prepared the work under its own role, on a server with no standby.
    pub const PLAIN: Self =
        Self { owner: None, role: String::new(), login: String::new(), standbys: Settings::ALONE };

    /// Whether the session must change its role, which is safe only if nobody else can get it.
    pub fn takes_role(&self) -> bool {
        self.owner.is_some()
    }

    pub fn without_role(self) -> Self {
        Self { owner: None, ..self }
    }

    pub fn read(row: &Row, owner: Option<String>) -> SqlResult<Self> {
        let acting = row.text(0)?;
        Ok(Self {
            owner: owner.filter(|owner| *owner != acting),
            role: row.text(1)?,
            login: row.text(2)?,
            standbys: Settings::read(row, 3)?,
        })
    }

    /// For the session behind `checkout`. `None` if the server has nothing prepared under `xid`.
    pub async fn find(checkout: &mut Checkout, xid: &Xid) -> SqlResult<Option<Self>> {
        let sql = format!(
            "SELECT {}, quote_ident(owner) FROM pg_prepared_xacts WHERE gid = '{xid}'",
            columns()
        );
        checkout
            .send(sql)
            .await?
            .pop()
            .map(|row| Self::read(&row, row.optional(COLUMNS)?))
            .transpose()
    }

    /// Commits or rolls back the prepared transaction. After a failure the connection must be closed.
    pub async fn finish(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        decision: Decision,
    ) -> Result<Finished, BoxError> {
        if let Some(owner) = &self.owner {
            checkout.forget_transaction();
            checkout
                .send(format!("SET ROLE {owner}"))
                .await
                .map_err(|error| self.explain(error))?;
        }
        let verb = if decision == Decision::Commit { "COMMIT" } else { "ROLLBACK" };
        let sent = Instant::now();
        let finished = match checkout.send_outside(format!("{verb} PREPARED '{xid}'")).await {
            Ok(()) if self.standbys.vouch_for(sent.elapsed()) => Finished::Everywhere,
            Ok(()) => Finished::Here,
            Err(error) if code(&error) == Some(UNDEFINED_OBJECT) => Finished::NotFound,
            Err(error) => return Err(self.explain(error)),
        };
        if self.owner.is_some() {
            checkout.send(format!("SET ROLE {}", self.role)).await?;
        }
        Ok(finished)
    }

    fn explain(&self, error: SqlError) -> BoxError {
        match &self.owner {
            _ if code(&error) != Some(ACCESS_DENIED) => error.into(),
            Some(owner) => format!(
                "its prepared transaction belongs to the role {owner}; run `GRANT {owner} TO {}`",
                self.login
            )
            .into(),
            None => {
                "the role that prepared it has been dropped; declare the store once as a superuser"
                    .into()
            }
        }
    }
}
