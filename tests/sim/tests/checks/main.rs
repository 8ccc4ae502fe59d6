//! Checks that rest on the simulator, on the pure machine or on a model.

mod exhaustive;
mod relay;
mod traces;

use dtm_sim::schedule::run;

#[test]
fn a_seed_replays_its_run_exactly() {
    for seed in 0..200 {
        assert!(run(seed, true) == run(seed, true), "seed {seed}");
    }
    assert_ne!(run(1, false).digest, run(6, false).digest);
}
