//! Joining a cluster, and asking about its other members.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::internal::cluster::EntryState;
use dtm_core::internal::cluster::{Entropy, Lease, Member, OpenLog, Sharing};
use dtm_core::internal::cluster::{Ledger, Record};
use dtm_core::internal::cluster::{check_risk, check_settings, name_of, start_member};
use dtm_core::internal::tools::{View, accepting_all_risks};
use dtm_core::{
    AbortKind, BoxError, Error, LogError, LogId, MemberInfo, Node, NodeBuilder, Outcome, Risk,
    TxnInfo, TxnState, Xid,
};
use dtm_lock::{LockManager, ResourceInfo};
use sqlx::PgPool;
use tokio::time::Instant;

use crate::db::{Db, on};
use crate::directory::Directory;
use crate::keeper::Keeper;
use crate::locks::{self, Locks};
use crate::wards::Purpose;
use crate::writer::Writer;
use crate::{logs, schema};

/// A node that is a member of a cluster, with the cluster's locks. It is cheap to clone.
///
/// The membership lasts as long as the node, whether or not this handle is kept.
#[derive(Clone)]
pub struct Cluster {
    node: Node,
    keeper: Arc<Keeper>,
}

/// Settings for a [`Cluster`]. Give all members the same.
#[derive(Clone, Debug)]
#[must_use = "call `open` to join the cluster"]
pub struct ClusterBuilder {
    node: NodeBuilder,
    lease: Duration,
    retention: Duration,
}

/// Where a cluster's tables are. Make it from a `postgres://` URL or an sqlx pool.
///
/// A member opens its own connections with the pool's options, and takes none from it.
#[derive(Clone)]
pub struct Database(Source);

#[derive(Clone)]
enum Source {
    Url(String),
    Pool(PgPool),
}

/// All that is in a cluster's tables.
#[derive(Debug)]
pub struct Survey {
    /// Every log.
    pub members: Vec<MemberInfo>,
    /// What each holds, in the same order.
    pub ledgers: Vec<(LogId, Ledger)>,
    /// Every lock.
    pub resources: Vec<ResourceInfo>,
    /// How the database could lose a write.
    pub risks: Vec<String>,
}

impl Cluster {
    /// Joins the cluster in `database` with a new log, and creates the tables if they are missing.
    /// If this is cancelled, the member joins and leaves again.
    pub async fn open(database: impl Into<Database>) -> Result<Self, Error> {
        Self::builder().open(database).await
    }

    /// Settings for a member.
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder {
            node: Node::builder(),
            lease: Duration::from_secs(8),
            retention: Duration::from_secs(7 * 86_400),
        }
    }

    /// This member's node. Shut it down to leave the cluster, which hands its work over at once.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The locks that all members share. A release reaches the others a moment after the drop.
    pub fn locks(&self) -> &LockManager {
        &self.keeper.locks.manager
    }

    /// Every resource that any member has a lock on.
    pub async fn resources(&self) -> Result<Vec<ResourceInfo>, Error> {
        on!(&mut *self.keeper.directory.line.lock().await, |db| locks::list(db).await)
            .map_err(shared)
    }

    /// The unfinished transactions that another member has logged, as that member would list them.
    pub async fn unfinished_on(&self, log: LogId) -> Result<Vec<TxnInfo>, Error> {
        let mut all = View::of(vec![(log, self.read(log).await?)]).node.unfinished();
        all.iter_mut()
            .flat_map(|txn| &mut txn.participants)
            .for_each(|party| party.last_error = None);
        all.iter_mut().for_each(|txn| txn.superior_error = None);
        Ok(all)
    }

    /// As [`Node::outcome_of`], for work of any member. It does not wait, and gives `None` while
    /// that member's log has no outcome yet, or may still get one.
    pub async fn try_outcome_of(&self, xid: &Xid) -> Result<Option<Outcome>, Error> {
        if xid.log() == self.node.log_id() {
            let decided = |state| matches!(state, TxnState::Committed | TxnState::Aborted);
            return match self.node.find(xid.txn()) {
                Some(txn) if !decided(txn.state) => Ok(None),
                _ => self.node.outcome_of(xid).await.map(Some),
            };
        }
        // In this order: once it is seen without its first owner, it gains no more transactions.
        let members = self.node.members().await?;
        let member = members.iter().find(|member| member.log == xid.log());
        let member = member
            .ok_or_else(|| Error::Refused(format!("the cluster has no log {}", xid.log())))?;
        let entries = self.read(xid.log()).await?.entries();
        Ok(match entries.iter().find(|entry| entry.id == xid.txn()) {
            Some(entry) => (entry.state == EntryState::Committed).then_some(Outcome::Commit),
            None => (member.owner != Some(member.log))
                .then(|| Outcome::Abort(AbortKind::Unknown.into())),
        })
    }

    async fn read(&self, log: LogId) -> Result<Ledger, Error> {
        logs::load(&mut *self.keeper.directory.line.lock().await, log).await.map_err(shared)
    }
}

impl ClusterBuilder {
    /// The settings of the member's node.
    pub fn node(mut self, node: NodeBuilder) -> Self {
        self.node = node;
        self
    }

    /// How long a silent member keeps its log and its locks. One that is paused for longer must be
    /// restarted. The default is 8 s, and it is kept between one second and one hour.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease.clamp(Duration::from_secs(1), Duration::from_secs(3_600));
        self
    }

    /// How long a finished log is kept, to answer late questions. The default is 7 days, and it is
    /// at most ten years.
    pub fn retention(mut self, retention: Duration) -> Self {
        self.retention = retention.min(Duration::from_secs(3_650 * 86_400));
        self
    }

    /// Joins the cluster, as [`Cluster::open`] does.
    pub async fn open(mut self, database: impl Into<Database>) -> Result<Cluster, Error> {
        self.node = check_settings(self.node)?;
        self.join(database.into(), true).await.map_err(shared)
    }

    /// A member that nobody waits for any more is dropped, and so removes its own log.
    async fn join(self, database: Database, takes_over: bool) -> Result<Cluster, BoxError> {
        tokio::spawn(self.start(database, takes_over)).await?
    }

    async fn start(self, database: Database, takes_over: bool) -> Result<Cluster, BoxError> {
        let (db, entropy) = (database.db()?, Entropy::default());
        let (mut line, me, term) = (db.line(), entropy.log_id(), self.lease);
        on!(&mut line, |db| schema::prepare(db, takes_over).await)?;
        for risk in on!(&mut line, |db| schema::risks(db).await)? {
            check_risk(&self.node, Risk::LostLog, &risk)?;
        }
        if on!(&mut line, |db| schema::has_only_late_standbys(db).await)? {
            tracing::warn!(
                "a failover of the shared log's database can lose decisions unless its standby is synchronous; set `synchronous_standby_names`"
            );
        }
        if let Some(grants) = on!(&mut line, |db| schema::missing_rights(db).await)? {
            tracing::warn!(
                "locks and takeover can stall until the role has its rights; run: {grants}"
            );
        }
        // The name decides who may take the log, so it is there from the start.
        let (sent, name) = (Instant::now(), name_of(&self.node));
        let tenure = on!(&mut line, |db| logs::create(db, me, name, term).await)?;
        let mut writer = Writer::new(line, tenure, Ledger::default());
        writer.append(&mut vec![Record::Opened(entropy.number())]).await.map_err(|it| it.error)?;

        let lease = Lease::new();
        let locks = Locks::new(me, lease.clone());
        let directory = Arc::new(Directory::new(me, db.line(), locks.clone()));
        let log = OpenLog { id: me, ledger: writer.ledger.clone(), queue: writer.queue.clone() };
        let sharing = Sharing { membership: directory.clone(), lease: lease.clone() };
        let node = start_member(self.node, log, entropy, sharing);
        let (member, retention, steady_since) = (Member::new(&node), self.retention, sent.into());
        locks.attach(member.clone());
        let (wards, reading, displaced, working, vacated) = Default::default();
        let keeper = Keeper {
            me,
            db,
            member,
            directory,
            locks,
            lease,
            term,
            retention,
            steady_since,
            wards,
            reading,
            displaced,
            working,
            vacated,
        };
        keeper.renewed(sent);
        let keeper = Arc::new(keeper);
        tokio::spawn(keeper.clone().run(writer, takes_over));
        Ok(Cluster { node, keeper })
    }
}

impl Database {
    fn db(self) -> Result<Db, BoxError> {
        // The driver's message may quote the URL, and so the password.
        let form = "its URL is malformed; write postgres://USER:PASSWORD@HOST:PORT/DATABASE";
        Ok(Db::new(match self.0 {
            Source::Url(url) if url.starts_with("postgres") => {
                PgPool::connect_lazy(&url).map_err(|_| form)?
            }
            Source::Url(_) => return Err(form.into()),
            Source::Pool(pool) => pool,
        }))
    }
}

impl From<PgPool> for Database {
    fn from(pool: PgPool) -> Self {
        Self(Source::Pool(pool))
    }
}

impl From<String> for Database {
    fn from(url: String) -> Self {
        Self(Source::Url(url))
    }
}

impl From<&str> for Database {
    fn from(url: &str) -> Self {
        url.to_owned().into()
    }
}

impl From<&String> for Database {
    fn from(url: &String) -> Self {
        url.clone().into()
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cluster").field(&self.node.log_id()).finish()
    }
}

/// Reads a cluster's tables without joining it.
pub async fn survey(url: &str) -> Result<Survey, Error> {
    let mut line = Database::from(url).db().map_err(shared)?.line();
    let read = async {
        on!(&mut line, |db| schema::prepare(db, false).await)?;
        let (members, mut ledgers) = (on!(&mut line, |db| logs::members(db).await)?, Vec::new());
        for log in members.iter().map(|member| member.log) {
            ledgers.push((log, logs::load(&mut line, log).await?));
        }
        let resources = on!(&mut line, |db| locks::list(db).await)?;
        Ok(Survey {
            members,
            ledgers,
            resources,
            risks: on!(&mut line, |db| schema::risks(db).await)?,
        })
    };
    read.await.map_err(shared)
}

/// Joins a cluster as a member that takes no log by itself. It has a name, so that its brokers may have
/// other addresses than a log's own.
pub async fn open_passive(url: &str) -> Result<Cluster, Error> {
    Cluster::builder()
        .node(accepting_all_risks(Node::builder().name("dtm")))
        .join(url.into(), false)
        .await
        .map_err(shared)
}

/// Takes a log until the node stops, if its lease has lapsed or it has no owner.
pub async fn take(cluster: &Cluster, log: LogId) -> Result<bool, Error> {
    let (keeper, mut line) = (&cluster.keeper, cluster.keeper.db.line());
    on!(&mut line, |db| logs::fence(db, keeper.me, Some(log)).await).map_err(shared)?;
    keeper.adopt(log, Purpose::Hold).await.map_err(shared)
}

fn shared(error: BoxError) -> Error {
    LogError::Shared(error).into()
}
