//! A disk that a test can fill.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

const FOLDER: &str = "DTM_TEST_SMALL_DISK";

/// Runs `test` on an empty file system of 16 MiB.
///
/// Mounting one needs a namespace, and so a process. The calling test runs again in that process,
/// and this one checks that it passed there.
pub async fn on_small_disk(test: impl AsyncFnOnce(PathBuf)) {
    if let Some(folder) = std::env::var_os(FOLDER) {
        return test(folder.into()).await;
    }
    let (folder, thread) = (tempfile::tempdir().unwrap(), std::thread::current());
    let script = format!("mount -t tmpfs -o size=16m none \"${FOLDER}\" && exec \"$@\"");
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
    again.arg(std::env::current_exe().unwrap()).args(["--exact", thread.name().unwrap()]);
    let output = again.env(FOLDER, folder.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("test result: ok. 1 passed"), "{said}");
}

/// Takes up all free space, until the file that it gives is dropped.
pub fn fill(folder: &Path) -> std::fs::File {
    let mut filler = tempfile::tempfile_in(folder).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    filler
}
