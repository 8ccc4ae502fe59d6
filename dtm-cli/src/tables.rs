//! Reaching an outbox or jobs, through a running node or on a database alone.

use anyhow::{Result, bail};
use dtm_net::internal::ids::Failure;
use dtm_net::internal::repair::{Plan, Request};
use dtm_rm::OwnTables;

use crate::args::Common;
use crate::exit::Usage;
use crate::print::{self, line};
use crate::remote::Remote;
use crate::repair::ask_and_do;
use crate::stores::Store;

const WHERE: Usage = Usage(
    "this takes either a database's URL (postgres://…, mysql://… or sqlite:PATH) or --admin ADDR; a log has no outbox and no jobs",
);

pub enum Source {
    Node(Remote),
    Database(OwnTables),
}

impl Source {
    pub fn new(common: &Common, url: Option<&String>) -> Result<Self> {
        Ok(match (&common.admin, url) {
            (Some(address), None) => Self::Node(Remote::new(address)?),
            (None, Some(url)) => {
                let stores = Store::parse_all(std::slice::from_ref(url)).map_err(|_| WHERE)?;
                Self::Database(stores[0].own_tables()?.ok_or(WHERE)?)
            }
            _ => bail!(WHERE),
        })
    }

    /// Asks if it has a risk, makes it, and says so. `alone` makes it on a database.
    pub async fn repair(
        &self,
        common: &Common,
        request: Request,
        alone: impl AsyncFn(&OwnTables, Request) -> Result<Plan, Failure>,
    ) -> Result<()> {
        let run = async |request: Request| -> Result<Plan> {
            match self {
                Self::Node(remote) => remote.post("repair", &request),
                Self::Database(tables) => Ok(alone(tables, request).await?),
            }
        };
        let plan = ask_and_do(common, request, run).await?;
        match &plan.result {
            _ if common.json => print::json(&plan),
            Some(result) => line(format!("{result}.")),
            None => line(format!("Done: {}.", plan.summary)),
        }
    }
}
