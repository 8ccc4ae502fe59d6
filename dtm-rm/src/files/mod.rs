//! The files under one folder, changed durably and only if the transaction commits.
//!
//! ```
//! use dtm_rm::files::Files;
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let node = dtm_core::Node::open(folder.path().join("log")).await?;
//! let files = Files::declare(&node, "files", folder.path().join("invoices")).await?;
//! let txn = node.begin().await?;
//! files.create(&txn, "2026/draft.txt", "3 teas").await?;
//! files.rename(&txn, "2026/draft.txt", "2026/1.txt").await?;
//! txn.commit().await?;
//! # assert_eq!(std::fs::read(folder.path().join("invoices/2026/1.txt"))?, b"3 teas");
//! # Ok(()) }
//! ```
//!
//! Contents wait in `.dtm` inside the folder, and only the paths go into the log. Transactions are
//! serializable with each other. Other programs see each file change whole, one file at a time.
//!
//! A path is relative UTF-8 text of up to 1,024 bytes, with no `..` and no symbolic link in it.
//! Folders are made as needed and never removed. A write to a path that lies on another mount than
//! `.dtm` aborts its transaction, so declare each volume as a store of its own.

mod folder;
mod manager;
mod obstacles;
mod plan;

use std::path::Path;

use dtm_core::rm::{Declared, Work};
use dtm_core::{BoxError, Error, Name, Node, TxnRef};
use dtm_lock::Mode;
use manager::Manager;
use plan::Change;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

/// A folder that takes part in transactions. It is cheap to clone.
///
/// Each method waits for any other transaction that has used the path, and is safe to cancel.
#[derive(Clone, Debug)]
pub struct Files(Declared<Manager>);

impl Files {
    /// Opens or creates `folder`, declares it as `name`, and applies what a crash left unapplied.
    /// One process at a time can have the folder, until its node and handles are gone.
    pub async fn declare(node: &Node, name: &str, folder: impl AsRef<Path>) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let manager = Manager::open(name, folder.as_ref().to_owned()).await;
        node.declare(manager.map_err(|error| Error::store(name, error))?).await.map(Self)
    }

    /// The file's contents as this transaction has left them, or `None` if there is no such file.
    pub async fn read(
        &self,
        txn: &TxnRef,
        path: impl AsRef<Path>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let path = plan::normalize(path.as_ref())?;
        let work = self.lock(txn, &[&path], Mode::PR).await?;
        let read = async {
            let Some(source) = self.0.locate(&work, &path).await? else { return Ok(None) };
            let file = self.0.spool(&work, move |folder, _| folder.open_file(&source)).await?;
            let mut contents = Vec::new();
            tokio::fs::File::from_std(file).read_to_end(&mut contents).await?;
            Ok(Some(contents))
        };
        self.checked(txn, &path, read.await)
    }

    /// Makes a file, and fails if there is one already.
    pub async fn create(
        &self,
        txn: &TxnRef,
        path: impl AsRef<Path>,
        contents: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.put(txn, path.as_ref(), contents.as_ref(), false).await
    }

    /// Makes or replaces a file. A replaced file's permissions are kept.
    pub async fn write(
        &self,
        txn: &TxnRef,
        path: impl AsRef<Path>,
        contents: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.put(txn, path.as_ref(), contents.as_ref(), true).await
    }

    /// As [`Self::write`], with contents of any size from a reader.
    pub async fn write_from(
        &self,
        txn: &TxnRef,
        path: impl AsRef<Path>,
        contents: impl AsyncRead + Unpin,
    ) -> Result<(), Error> {
        self.put(txn, path.as_ref(), contents, true).await
    }

    /// Moves a file, in place of any at `to`. The file system must have hard links.
    pub async fn rename(
        &self,
        txn: &TxnRef,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
    ) -> Result<(), Error> {
        let (from, to) = (plan::normalize(from.as_ref())?, plan::normalize(to.as_ref())?);
        let mut work = self.lock(txn, &[&from, &to], Mode::EX).await?;
        self.checked(txn, &to, self.0.locate(&work, &to).await)?;
        let number = work.next_number();
        let link = async {
            let source = self.0.locate(&work, &from).await?.ok_or("there is no such file")?;
            self.0.spool(&work, move |folder, xid| folder.link(xid, number, &source)).await
        };
        self.checked(txn, &from, link.await)?;
        let changes = vec![
            Change { path: from, contents: None },
            Change { path: to, contents: Some(number) },
        ];
        work.add(self.0.name(), changes)
    }

    /// Removes a file, if it is there.
    pub async fn delete(&self, txn: &TxnRef, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = plan::normalize(path.as_ref())?;
        let mut work = self.lock(txn, &[&path], Mode::EX).await?;
        match self.checked(txn, &path, self.0.locate(&work, &path).await)? {
            Some(_) => work.add(self.0.name(), vec![Change { path, contents: None }]),
            None => Ok(()),
        }
    }

    /// Withdraws the store, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }

    async fn put(
        &self,
        txn: &TxnRef,
        path: &Path,
        mut contents: impl AsyncRead + Unpin,
        replaces: bool,
    ) -> Result<(), Error> {
        let path = plan::normalize(path)?;
        let mut work = self.lock(txn, &[&path], Mode::EX).await?;
        let number = work.next_number();
        let spool = async {
            let old = self.0.locate(&work, &path).await?;
            if old.is_some() && !replaces {
                return Err("it exists already; use `write` to replace it".into());
            }
            let file = self.0.spool(&work, move |folder, xid| folder.create(xid, number, old));
            let mut file = tokio::fs::File::from_std(file.await?);
            tokio::io::copy(&mut contents, &mut file).await?;
            file.flush().await?;
            Ok(file.sync_all().await?)
        };
        let spooled = txn.unless_stopped(spool).await?;
        self.checked(txn, &path, spooled)?;
        work.add(self.0.name(), vec![Change { path, contents: Some(number) }])
    }

    /// A path's folders are locked too, so that nobody puts a file in the place of one.
    async fn lock<'t>(
        &self,
        txn: &'t TxnRef,
        paths: &[&str],
        mode: Mode,
    ) -> Result<Work<'t, Manager>, Error> {
        let mut work = self.0.join(txn).await?;
        for path in paths {
            for (name, mode) in plan::folders(path).map(|it| (it, Mode::PR)).chain([(*path, mode)])
            {
                self.0.keys.lock(&mut work.locks, txn, Some(name.as_bytes()), mode).await?;
            }
        }
        Ok(work)
    }

    fn checked<T>(
        &self,
        txn: &TxnRef,
        path: &str,
        result: Result<T, BoxError>,
    ) -> Result<T, Error> {
        txn.check()?;
        result.map_err(|error| Error::store(self.0.name(), format!("{path:?}: {error}")))
    }
}
