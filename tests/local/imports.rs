//! The modules of `dtm-core` import only what the diagram in the manual allows.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const PAGE: &str = include_str!("../../docs/architecture.md");
const ROOT: &str = include_str!("../../dtm-core/src/lib.rs");

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| !word.is_empty())
}

/// Each arrow's start and end.
fn arrows() -> Vec<[&'static str; 2]> {
    let diagram = PAGE.split("```mermaid").nth(1).unwrap().split("```").next().unwrap();
    let mut arrows = Vec::new();
    for (left, right) in diagram.lines().filter_map(|line| line.split_once("-->")) {
        let [from, to] = [left, right].map(|side| words(side).next().unwrap());
        arrows.push([from, to]);
        arrows.extend(left.ends_with('<').then_some([to, from]));
    }
    arrows
}

fn reachable(module: &str) -> BTreeSet<&str> {
    let mut reached = BTreeSet::from([module]);
    for _ in arrows() {
        let next = arrows().into_iter().filter(|[from, _]| reached.contains(from));
        reached.extend(Vec::from_iter(next.map(|[_, to]| to)));
    }
    reached
}

/// The module behind each name that may follow `crate::`.
fn homes() -> BTreeMap<&'static str, &'static str> {
    let modules = BTreeSet::from_iter(arrows().into_iter().flatten());
    let mut homes = BTreeMap::from_iter(modules.iter().map(|module| (*module, *module)));
    for export in ROOT.lines().filter_map(|line| line.strip_prefix("pub use ")) {
        let mut names = words(export);
        if let Some(module) = names.next().filter(|name| modules.contains(name)) {
            homes.extend(names.map(|name| (name, module)));
        }
    }
    homes
}

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

/// The names after `crate::` in the file's code. `depth` is how many `super::` reach the root.
fn imported(file: &Path, depth: usize) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let code: String = text.lines().filter(|line| !line.trim().starts_with("//")).collect();
    let code = code.replace(&format!(" {}", "super::".repeat(depth)), " crate::");
    let names = code.split("crate::").skip(1).flat_map(|path| match path.strip_prefix('{') {
        Some(list) => words(list.split('}').next().unwrap()).collect(),
        None => Vec::from_iter(words(path).next()),
    });
    names.map(Into::into).collect()
}

#[test]
fn imports_follow_the_arrows() {
    let (homes, root) = (homes(), Path::new(env!("CARGO_MANIFEST_DIR")).join("../dtm-core/src"));
    assert!(!reachable("log").contains("protocol") && !reachable("driver").contains("txn"));
    for file in sources(&root).into_iter().filter(|file| !file.ends_with("lib.rs")) {
        let path = file.strip_prefix(&root).unwrap();
        let module = words(path.to_str().unwrap()).next().unwrap();
        assert!(homes.contains_key(module), "the diagram lacks `{module}`");
        let depth = path.components().count() - usize::from(path.ends_with("mod.rs"));
        for name in imported(&file, depth) {
            let home = homes.get(&*name).unwrap_or_else(|| panic!("{path:?} imports `{name}`"));
            assert!(reachable(module).contains(home), "{path:?} imports `{name}` from `{home}`");
        }
    }
}

#[test]
fn no_dialect_imports_a_database_driver() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../dtm-rm/src");
    for file in ["postgres", "mysql", "sqlite"].iter().flat_map(|it| sources(&root.join(it))) {
        // That file names the driver's types for the public one.
        let is_public = file.ends_with("mod.rs");
        assert!(is_public || !fs::read_to_string(&file).unwrap().contains("sqlx::"), "{file:?}");
    }
}

#[test]
fn the_stores_use_only_what_anybody_may() {
    let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../dtm-rm/src"));
    assert!(files.len() > 50);
    for file in files {
        assert!(!words(&fs::read_to_string(&file).unwrap()).any(|it| it == "internal"), "{file:?}");
    }
}
