//! What Linux says of this process.

use anyhow::{Context, Result};

/// A line of the process's status in KiB, such as `VmRSS` for now or `VmHWM` for the peak.
pub fn memory(name: &str) -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find(|line| line.starts_with(name));
    Ok(line.and_then(|line| line.split_whitespace().nth(1)).context("no such line")?.parse()?)
}
