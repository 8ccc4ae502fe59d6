//! One folder of the C manager: scripting its answers, and reading what it has done.

use std::fs;
use std::path::{Path, PathBuf};

use dtm_core::{Error, Node, TxnRef};
use dtm_xa::{Options, Xa};

use crate::library::{Library, Registration};

/// Dropping it asserts that no call broke the state tables.
pub struct Shelf {
    pub folder: PathBuf,
    pub library: &'static Library,
    _owned: Option<tempfile::TempDir>,
}

impl Shelf {
    pub fn new(registration: Registration) -> Self {
        let owned = tempfile::tempdir().unwrap();
        Self {
            folder: owned.path().into(),
            library: Library::get(registration),
            _owned: Some(owned),
        }
    }

    pub fn at(folder: &Path, registration: Registration) -> Self {
        fs::create_dir_all(folder).unwrap();
        Self { folder: folder.into(), library: Library::get(registration), _owned: None }
    }

    pub async fn declare(&self, node: &Node, name: &str, options: Options) -> Result<Xa, Error> {
        let (switch, folder) =
            (self.library.switch("shelf_switch")?, self.folder.to_str().unwrap());
        Xa::declare_with(node, name, switch, folder, options, |_| Ok(())).await
    }

    pub async fn put(&self, store: &Xa, txn: &TxnRef, number: u32) -> Result<(), Error> {
        let library = self.library;
        assert!(store.run(txn, move |()| library.put(number)).await?);
        Ok(())
    }

    /// `answer` is a code, and `after` if the call should do its work first.
    pub fn next(&self, call: &str, answer: impl ToString) {
        fs::write(self.folder.join(format!("next.{call}")), answer.to_string()).unwrap();
    }

    /// The call waits until the file is dropped.
    pub fn stall(&self, call: &str) -> tempfile::NamedTempFile {
        let name = format!("stall.{call}");
        tempfile::Builder::new().prefix(&name).rand_bytes(0).tempfile_in(&self.folder).unwrap()
    }

    pub fn count_calls(&self, call: &str) -> usize {
        self.read("calls").lines().filter(|line| *line == call).count()
    }

    pub fn committed(&self) -> Vec<u32> {
        let texts =
            self.files("committed").into_iter().map(|file| fs::read_to_string(file).unwrap());
        let mut numbers =
            Vec::from_iter(String::from_iter(texts).lines().map(|it| it.parse().unwrap()));
        numbers.sort_unstable();
        numbers
    }

    /// How many branches `xa_recover` would list.
    pub fn count_listed(&self) -> usize {
        self.files("prepared").len() + self.files("heuristic").len()
    }

    fn files(&self, place: &str) -> Vec<PathBuf> {
        fs::read_dir(self.folder.join(place)).unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.folder.join(file)).unwrap_or_default()
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.read("violations"), "");
        }
    }
}
