//! Builds and loads the C manager.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use dtm_core::Error;
use dtm_xa::Switch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Registration {
    Static,
    Dynamic,
}

pub struct Library {
    path: PathBuf,
    put: extern "C" fn(c_uint) -> c_int,
}

impl Library {
    pub fn get(registration: Registration) -> &'static Self {
        static BUILT: [OnceLock<Library>; 2] = [const { OnceLock::new() }; 2];
        BUILT[registration as usize].get_or_init(|| Self::load(build(registration)))
    }

    pub fn switch(&self, symbol: &str) -> Result<Switch, Error> {
        // SAFETY: the library is ours, and the tests name its switches or nothing that it has.
        unsafe { Switch::load(&self.path, symbol) }
    }

    /// Adds a number to this thread's branch. False if the thread has none.
    pub fn put(&self, number: u32) -> bool {
        (self.put)(number) == 0
    }

    fn load(path: PathBuf) -> Self {
        // SAFETY: the library is ours, and runs nothing when it is loaded.
        let library = Box::leak(Box::new(unsafe { libloading::Library::new(&path) }.unwrap()));
        // SAFETY: `shelf_put` has this signature, takes any number, and is never unloaded.
        let put = *unsafe { library.get("shelf_put") }.unwrap();
        Self { path, put }
    }
}

/// The file's name follows the source, so the drill's processes find it built.
fn build(registration: Registration) -> PathBuf {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/switch/shelf.c");
    let mut hasher = std::hash::DefaultHasher::new();
    std::hash::Hash::hash(include_str!("shelf.c"), &mut hasher);
    let name = format!("shelf-{registration:?}-{:x}.so", std::hash::Hasher::finish(&hasher));
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    if !folder.join(&name).exists() {
        let draft = tempfile::NamedTempFile::new_in(folder).unwrap().into_temp_path();
        let mut compiler = Command::new("cc");
        compiler.args(["-std=gnu11", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]);
        compiler.args((registration == Registration::Dynamic).then_some("-DDYNAMIC"));
        assert!(compiler.arg(source).arg("-o").arg(&draft).status().unwrap().success());
        draft.persist(folder.join(&name)).unwrap();
    }
    folder.join(name)
}
