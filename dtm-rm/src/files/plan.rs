//! Paths, and what a transaction means to leave at each.

use std::collections::BTreeMap;
use std::path::{Component, Path};

use dtm_core::Error;
use serde::Serialize;

const MAX_PATH: usize = 1_024;
const MAX_NAME: usize = 255;

/// For each path, the number of its spooled contents, or `None` to remove it. It holds the end
/// state and no steps, so applying it again does no harm. Its encoding is a stored format.
pub(super) type Plan = BTreeMap<String, Option<u64>>;

#[derive(Serialize)]
pub(super) struct Change {
    pub path: String,
    pub contents: Option<u64>,
}

/// The one spelling of a path inside the folder.
pub(super) fn normalize(path: &Path) -> Result<String, Error> {
    let names =
        path.components().filter(|part| *part != Component::CurDir).map(|part| match part {
            Component::Normal(name) => {
                name.to_str().filter(|it| it.len() <= MAX_NAME && !it.contains('\0'))
            }
            _ => None,
        });
    let names = names.collect::<Option<Vec<_>>>().unwrap_or_default();
    let (own, joined) = (|name: &&str| name.eq_ignore_ascii_case(".dtm"), names.join("/"));
    if names.first().is_none_or(own) || joined.len() > MAX_PATH {
        let start: String = path.to_string_lossy().chars().take(120).collect();
        return Err(Error::Invalid(format!(
            "{start:?} is not a path in the store; give a relative one outside `.dtm`, with no \
             `..`, in UTF-8, within 1024 bytes and 255 for each name"
        )));
    }
    Ok(joined)
}

/// The folders that `path` lies in, outermost first.
pub(super) fn folders(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

/// Fails if the plan has a file where `path` needs a folder, or the other way round.
pub(super) fn admit(plan: &Plan, path: &str) -> Result<(), &'static str> {
    let mut below = plan.range(format!("{path}/")..format!("{path}0"));
    if folders(path).any(|folder| matches!(plan.get(folder), Some(Some(_)))) {
        Err("one of its folders is a file")
    } else if below.any(|(_, contents)| contents.is_some()) {
        Err("it is a folder")
    } else {
        Ok(())
    }
}
