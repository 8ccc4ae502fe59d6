//! What Linux says of this process.

use anyhow::{Context, Result};

/// A line of the process's status in KiB, such as `VmRSS` for now or `VmHWM` for the peak.
pub fn memory(name: &str) -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find(|line| line.starts_with(name));
    Ok(line.and_then(|line| line.split_whitespace().nth(1)).context("no such line")?.parse()?)
}

/// The processor time of all threads, in seconds.
pub fn cpu() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit_once(')').context("no name")?.1.split_whitespace();
    // User and system time, in hundredths of a second.
    Ok(fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}
