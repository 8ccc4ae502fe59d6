//! The `dtm` command.

mod args;
mod brokers;
mod buckets;
mod databases;
mod doctor;
mod exit;
mod inspect;
mod jobs;
mod log;
mod outbox;
mod print;
mod remote;
mod repair;
mod schema;
mod set_aside;
mod source;
mod stores;
mod tables;
mod typed;

use std::process::ExitCode;

use anyhow::Result;
use args::{Cli, Command, LogCommand};
use clap::{CommandFactory, Parser};
use dtm_net::internal::repair::Action;
use dtm_net::internal::report::Filter;
use exit::Finding;

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse().with_default_admin();
    match run(cli).await {
        Ok(finding) => (finding as u8).into(),
        Err(error) => exit::report(&error),
    }
}

async fn run(Cli { command, common }: Cli) -> Result<Finding> {
    let common = &common;
    common.log.iter().for_each(|log| typed::warn_of_tilde(log.as_ref()));
    if let Command::Log(LogCommand::Move { to }) = &command {
        typed::warn_of_tilde(to);
    }
    match command {
        Command::Status => inspect::status(common).await,
        Command::List { state, participant, older_than } => {
            let (state, older_than) =
                (state.map(|it| it.to_lowercase()), older_than.map(|age| age.as_secs_f64()));
            inspect::list(common, &Filter { state, participant, older_than, limit: None }).await
        }
        Command::Show { id } => inspect::show(common, &id).await,
        Command::Locks => inspect::locks(common).await,
        Command::Members => inspect::members(common).await,
        Command::Resolve { id, commit, store, .. } => {
            let action = if commit { Action::Commit } else { Action::Abort };
            repair::repair(common, action, Some(id), None, &store).await
        }
        Command::Forget { id, damage: true, .. } => {
            repair::repair(common, Action::ClearDamage, id, None, &[]).await
        }
        Command::Forget { store: name @ Some(_), .. } => {
            repair::repair(common, Action::WriteOff, None, name, &[]).await
        }
        Command::Forget { id, participant, .. } => {
            repair::repair(common, Action::Forget, id, participant, &[]).await
        }
        Command::Retry { id } => repair::repair(common, Action::Retry, id, None, &[]).await,
        Command::Outbox(args) => outbox::run(common, &args).await,
        Command::Jobs(args) => jobs::run(common, &args).await,
        Command::SetAside(args) => set_aside::run(common, &args).await,
        Command::Schema { server, tables } => schema::print(common, &server, &tables),
        Command::Doctor { stores, finish } => doctor::doctor(common, &stores, finish).await,
        Command::Log(command) => log::run(common, command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dtm", &mut script);
            print::raw(&String::from_utf8_lossy(&script)).map(|()| Finding::Fine)
        }
    }
}
