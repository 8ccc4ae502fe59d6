//! The cost of a lock that nobody else wants.

use std::time::Instant;

use dtm_lock::{LockManager, Mode};

const ROUNDS: u64 = 1_000_000;

pub async fn run() -> anyhow::Result<()> {
    let locks = LockManager::new();
    let (owner, holder, mut held) = (locks.owner(), locks.owner(), Vec::new());
    for count in [0, 1_000, 100_000, 1_000_000_u64] {
        for name in held.len() as u64..count {
            held.push(holder.lock((!name).to_be_bytes(), Mode::PR).await?);
        }
        let mut times = Vec::new();
        for _ in 0..5 {
            let start = Instant::now();
            for name in 0..ROUNDS {
                drop(owner.lock(name.to_be_bytes(), Mode::EX).await?);
            }
            times.push(start.elapsed().as_nanos() / u128::from(ROUNDS));
        }
        times.sort_unstable();
        println!("{count:>7} held: {} ns for a lock on a new name and its release", times[2]);
    }
    Ok(())
}
