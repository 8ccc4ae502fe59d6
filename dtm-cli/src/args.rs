//! The command line. Its flags are a promise to scripts.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};
use dtm_core::OutboxAdmin;
use dtm_net::internal::outbox::LISTED;
use dtm_net::internal::report::STATES;

use crate::typed;

const EXAMPLES: &str = "\
Examples:
  dtm status --admin 127.0.0.1:7071           What is wrong with a running node
  dtm list --log dtm-log --older-than 1m      What is unfinished in a log
  dtm show 019b3c5e --log dtm-log             One transaction, by the start of its id
  dtm outbox postgres://app@db/orders         What waits for the brokers, and what they refuse
  dtm jobs postgres://app@db/orders           What jobs wait, and which have failed
  dtm doctor postgres://app@db/orders         Whether a database is set up right

Exit codes:
  0  done, and nothing needs attention    3  the log, node or database cannot be read
  1  something needs attention            4  no such transaction, message or job
  2  the command line is wrong            5  refused, or not confirmed";

/// Shows what is stuck in a dtm node, log, outbox or queue of jobs, and repairs it.
#[derive(Parser)]
#[command(name = "dtm", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

impl Cli {
    /// Takes `DTM_ADMIN`, if the command can ask a node and nothing else says where to look.
    pub fn with_default_admin(mut self) -> Self {
        let needs_no_node = match &self.command {
            Command::Doctor { .. } | Command::Log(_) | Command::Schema { .. } => true,
            Command::SetAside(_) => true,
            Command::Jobs(jobs) => jobs.url().is_some(),
            Command::Outbox(outbox) => outbox.url().is_some(),
            Command::Resolve { store, .. } => !store.is_empty(),
            _ => false,
        };
        // A log knows nothing of an outbox, or of jobs.
        let has_log = self.common.log.is_some()
            && !matches!(self.command, Command::Outbox(_) | Command::Jobs(_));
        if self.common.admin.is_none() && !has_log && !needs_no_node {
            let address = std::env::var("DTM_ADMIN").unwrap_or_default();
            self.common.admin =
                Some(typed::trim(&address)).filter(|it| !it.is_empty()).map(Into::into);
        }
        self
    }
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Common {
    /// A log's folder, or a cluster's postgres:// URL. It is read-only while a node has it.
    #[arg(long, global = true, value_name = "DIR|URL", env = "DTM_LOG", hide_env_values = true)]
    #[arg(value_parser = typed::log)]
    pub log: Option<String>,
    /// A running node's admin address, in place of --log. With neither, it is DTM_ADMIN. The token
    /// comes from DTM_ADMIN_TOKEN.
    #[arg(long, global = true, value_name = "ADDR", value_parser = typed::address)]
    pub admin: Option<String>,
    /// Print JSON in place of tables.
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not ask before a dangerous repair.
    #[arg(long, short, global = true)]
    pub yes: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Say whether anything needs attention, and what to do.
    Status,
    /// List the unfinished transactions, oldest first.
    #[command(
        after_help = "Example:\n  dtm list --log dtm-log --state prepared --participant orders --older-than 5m"
    )]
    List {
        /// Only those in this state.
        #[arg(long, value_parser = STATES, ignore_case = true)]
        state: Option<String>,
        /// Only those with a participant whose name starts with this.
        #[arg(long, value_name = "PREFIX")]
        participant: Option<String>,
        /// Only those at least this old, such as 30s or 2h.
        #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
        older_than: Option<Duration>,
    },
    /// Show one transaction, with its participants, its branches and the next step.
    #[command(after_help = "Example:\n  dtm show 019B3C5E --admin 127.0.0.1:7071")]
    Show {
        /// Its id in any case, with or without hyphens; the start of that; or a store's Xid.
        id: String,
    },
    /// List lock waits, held locks and recent deadlocks.
    Locks,
    /// List a cluster's logs, with their owners, leases and work.
    Members,
    /// Force the outcome of a transaction that is in doubt.
    #[command(group(ArgGroup::new("outcome").required(true)), after_help = "\
Examples:
  dtm resolve 019b3c5e --commit --admin 127.0.0.1:7071
  dtm resolve 019b3c5e --abort --store postgres://app@db/orders    With the log lost")]
    Resolve {
        /// The transaction, as for `show`.
        id: String,
        /// Commit it.
        #[arg(long, group = "outcome")]
        commit: bool,
        /// Roll it back.
        #[arg(long, group = "outcome")]
        abort: bool,
        /// A store to finish it in now, as for `doctor`, when no node runs. If the log has the
        /// transaction, the log's other work in that store is finished too.
        #[arg(long, value_name = "[NAME=]URL", conflicts_with = "admin")]
        store: Vec<String>,
    },
    /// Drop a transaction, a participant or damage from the log.
    #[command(group(ArgGroup::new("what").required(true).multiple(true)), after_help = "\
Examples:
  dtm forget 019b3c5e --participant stock --log dtm-log
  dtm forget 019b3c5e --damage --admin 127.0.0.1:7071")]
    Forget {
        /// The transaction, as for `show`.
        #[arg(group = "what")]
        id: Option<String>,
        /// Only this participant: of that transaction, or with no id of every committed one.
        #[arg(long, value_name = "NAME", group = "what")]
        participant: Option<String>,
        /// Only its damage, once its stores have been repaired.
        #[arg(long, requires = "id", conflicts_with = "participant")]
        damage: bool,
        /// Stop waiting to recover this store of an earlier run, which is gone for good.
        #[arg(long, value_name = "NAME", group = "what", conflicts_with_all = ["id", "participant"])]
        store: Option<String>,
    },
    /// Have a running node try one transaction, or all, now.
    Retry {
        /// The transaction, as for `show`.
        id: Option<String>,
    },
    /// List the messages that wait for brokers, and show, retry or drop one that is refused.
    #[command(after_help = "\
Examples:
  dtm outbox --admin 127.0.0.1:7071         One service's queues
  dtm outbox postgres://app@db/orders       Every service's, with no node
  dtm outbox show ID --content postgres://app@db/orders
  dtm outbox drop ID --admin 127.0.0.1:7071")]
    Outbox(Outbox),
    /// List the queues of jobs, and show, retry or drop a job that has failed.
    #[command(after_help = "\
Examples:
  dtm jobs --admin 127.0.0.1:7071           One service's queues
  dtm jobs postgres://app@db/orders         Every service's, with no node
  dtm jobs show ID --content postgres://app@db/orders
  dtm jobs retry-all welcome --admin 127.0.0.1:7071")]
    Jobs(crate::jobs::Arguments),
    /// List the messages that a consumer has set aside, and replay them.
    #[command(after_help = "\
Examples:
  dtm set-aside kafka://broker:9092 orders.failed --content
  dtm set-aside nats://broker orders.failed replay 17
  dtm set-aside amqp://app:PASSWORD@broker orders.failed replay-all")]
    SetAside(crate::set_aside::Arguments),
    /// Print the SQL that makes dtm's own tables, for a migration. It connects to nothing.
    #[command(after_help = "\
Examples:
  dtm schema postgres > migrations/0007_dtm.sql
  dtm schema mysql://app@db/orders --tables outbox,relays")]
    Schema {
        /// postgres, mysql, mariadb or sqlite, or a database's URL.
        #[arg(value_name = "KIND|URL")]
        server: String,
        /// Only these tables.
        #[arg(long, value_delimiter = ',', value_parser = ["markers", "outbox", "relays", "inbox", "jobs", "clocks", "responses", "verdicts"])]
        tables: Vec<String>,
    },
    /// Check stores' settings, rights and outboxes, and say whose each prepared transaction is.
    #[command(after_help = "\
Examples:
  dtm doctor postgres://app@db/orders
  dtm doctor --log dtm-log postgres://app@db/orders mysql://app@db/stock
  dtm doctor --log dtm-log --finish postgres://app@db/orders events=nats://broker")]
    Doctor {
        /// postgres://…, mysql://…, sqlite:PATH, kv:PATH, files:PATH, redis://…, nats://…,
        /// kafka://…, amqp://…, s3://BUCKET or file://FOLDER, with
        /// the name that it was declared under if the log cannot tell.
        #[arg(value_name = "[NAME=]URL")]
        stores: Vec<String>,
        /// Finish the log's work in these stores, for a service that will never start again.
        #[arg(long, requires = "stores")]
        finish: bool,
    },
    /// Check, print, move or salvage a log.
    #[command(subcommand)]
    Log(LogCommand),
    /// Print a completion script for a shell.
    #[command(after_help = "Example:\n  dtm completions bash > /etc/bash_completion.d/dtm")]
    Completions {
        /// The shell.
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct Outbox {
    /// The database, in place of --admin: postgres://…, mysql://… or sqlite:PATH.
    url: Option<String>,
    /// The most refused messages to list, up to 1000.
    #[arg(long, default_value_t = LISTED as u64)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=OutboxAdmin::MAX_LISTED as u64))]
    pub limit: u64,
    #[command(subcommand)]
    pub command: Option<OutboxCommand>,
}

#[derive(Subcommand)]
pub enum OutboxCommand {
    /// Show a refused message.
    Show {
        #[command(flatten)]
        message: Message,
        /// With its destination, key, headers and body.
        #[arg(long)]
        content: bool,
    },
    /// Have a refused message tried now, and say what comes of it.
    Retry(Message),
    /// Delete a refused message for good, so that those behind it can go.
    Drop(Message),
}

#[derive(Args)]
pub struct Message {
    /// Its id, as `dtm outbox` lists it.
    pub id: String,
    /// The database, in place of --admin.
    url: Option<String>,
}

impl Outbox {
    /// It may come before the subcommand or after it.
    pub fn url(&self) -> Option<&String> {
        use OutboxCommand::{Drop, Retry, Show};
        let after = self
            .command
            .as_ref()
            .map(|(Show { message, .. } | Retry(message) | Drop(message))| message);
        after.and_then(|message| message.url.as_ref()).or(self.url.as_ref())
    }
}

#[derive(Subcommand)]
pub enum LogCommand {
    /// Check every checksum.
    Verify,
    /// Print all that the log still holds. Payloads are shown only by their size.
    Dump,
    /// Move a stopped node's log to another folder, and leave a note that no node will start on.
    Move {
        /// A folder that has no log.
        to: PathBuf,
    },
    /// Replace a damaged log with what can be read of it, and keep the original.
    Salvage,
}
