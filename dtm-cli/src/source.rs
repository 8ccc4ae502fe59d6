//! What `--log` names: a folder or a cluster, to read or to take.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use dtm_cluster::internal::{Survey, open_passive, survey, take};
use dtm_core::NodeBuilder;
use dtm_core::internal::tools::{self, Ledger};
use dtm_core::{LogError, LogId, Node};
use dtm_net::internal::ids::Failure;
use tempfile::TempDir;

use crate::args::Common;
use crate::exit::Usage;

#[derive(Clone, Copy)]
pub enum Log<'a> {
    Folder(&'a Path),
    Cluster(&'a str),
}

/// A log's contents, behind a node that changes nothing.
pub struct View {
    pub node: Node,
    pub survey: Survey,
    _logs: tools::View,
}

/// A node that has the log for this command alone.
pub struct Taken {
    pub node: Node,
    _scratch: Option<TempDir>,
}

impl<'a> Log<'a> {
    pub fn given(common: &'a Common) -> Option<Self> {
        common.log.as_deref().map(|log| {
            if log.contains("://") { Self::Cluster(log) } else { Self::Folder(log.as_ref()) }
        })
    }

    pub fn required(common: &'a Common) -> Result<Self> {
        Ok(Self::given(common).ok_or(Usage(
            "say where to look, with --log DIR, --log postgres://… or --admin ADDR, or set DTM_LOG or DTM_ADMIN",
        ))?)
    }

    pub async fn view(self) -> Result<View> {
        let survey = match self {
            Self::Cluster(url) => survey(url).await?,
            Self::Folder(folder) => {
                let mut contents = tools::read(folder).map_err(|error| explain(error, folder))?;
                if !tools::is_open(folder) {
                    // As the next opening would see it: the latest run is over, and may need recovery.
                    contents.ledger.apply(tools::Record::Opened(0));
                }
                let (members, resources, risks) = Default::default();
                Survey { members, ledgers: vec![(contents.id, contents.ledger)], resources, risks }
            }
        };
        let logs = tools::View::of(survey.ledgers.clone());
        Ok(View { node: logs.node.clone(), survey, _logs: logs })
    }

    /// Opens the folder's log, or takes those of the cluster's logs that are `wanted`. With `all`,
    /// it fails if one of those still has an owner.
    pub async fn take(
        self,
        view: &View,
        wanted: impl Fn(LogId, &Ledger) -> bool,
        all: bool,
    ) -> Result<Taken> {
        let busy = |what: String| {
            Failure::Refused(format!(
                "a node has {what} open, so it is read-only here; use --admin, or stop that node"
            ))
        };
        let node = match self {
            Self::Folder(folder) => {
                match any_store().shutdown_grace(Duration::ZERO).open(folder).await {
                    Err(dtm_core::Error::Log(LogError::Locked { .. })) => {
                        bail!(busy("the log".into()))
                    }
                    opened => opened?,
                }
            }
            Self::Cluster(url) => {
                let cluster = open_passive(url).await?;
                for (log, _) in
                    view.survey.ledgers.iter().filter(|(log, ledger)| wanted(*log, ledger))
                {
                    if !take(&cluster, *log).await? && all {
                        cluster.node().shutdown().await;
                        bail!(busy(format!("log {log}")));
                    }
                }
                cluster.node().clone()
            }
        };
        Ok(Taken { node, _scratch: None })
    }
}

impl Taken {
    /// A node on a new log, to which all prepared work is another log's.
    pub async fn scratch(builder: NodeBuilder) -> Result<Self> {
        let scratch = tempfile::tempdir()?;
        Ok(Self { node: builder.open(scratch.path()).await?, _scratch: Some(scratch) })
    }

    /// The same with no log, so it needs no disk.
    pub fn without_log(builder: NodeBuilder) -> Self {
        Self { node: builder.without_log("dtm"), _scratch: None }
    }
}

/// For a node that finishes work or looks at it, in whatever store has it.
pub fn any_store() -> NodeBuilder {
    tools::accepting_all_risks(Node::builder())
}

pub fn explain(error: LogError, folder: &Path) -> anyhow::Error {
    match &error {
        LogError::Io { source, .. }
            if matches!(
                source.kind(),
                std::io::ErrorKind::NotFound | std::io::ErrorKind::NotADirectory
            ) =>
        {
            anyhow!("{} has no log; give the folder that holds dtm.log", folder.display())
        }
        _ => error.into(),
    }
}
