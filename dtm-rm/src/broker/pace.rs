//! How much to send at once, and how long to wait for it, from how fast the broker has been.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The *window* is the bytes that the broker has lately taken in this time.
const BEAT: Duration = Duration::from_secs(2);
const LEAST_WINDOW: usize = 64 << 10;
const MOST_WINDOW: usize = 4 << 20;
/// How long an answer may take when nothing is in its way.
const STALL: Duration = Duration::from_secs(10);
/// A client may pack this much into one request.
const REQUEST: usize = 1 << 20;

pub(super) struct Pace(Mutex<State>);

struct State {
    window: usize,
    /// The sum of the steps of all that is under way.
    in_flight: usize,
}

/// The bytes of one batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub bytes: usize,
    largest: usize,
}

/// A batch that is under way.
pub(super) struct Flight<'p> {
    /// See [`Batch::patience`](super::Batch::patience).
    pub patience: Duration,
    pub is_oversized: bool,
    pace: &'p Pace,
    /// The most of its bytes that have to pass before its next answer.
    step: usize,
    /// Its bytes, and those that were ahead of it.
    bytes: usize,
    start: Instant,
}

impl Pace {
    pub fn new() -> Self {
        Self(State { window: LEAST_WINDOW, in_flight: 0 }.into())
    }

    /// The next batch takes no more once it has this many bytes.
    pub fn room(&self) -> usize {
        let state = self.0.lock();
        state.window.saturating_sub(state.in_flight).max(LEAST_WINDOW)
    }

    /// How long a request may be held up by what is under way.
    pub fn delay(&self) -> Duration {
        let state = self.0.lock();
        (BEAT * 2).mul_f64(state.in_flight as f64 / state.window as f64)
    }

    pub fn depart(&self, load: Load) -> Flight<'_> {
        let mut state = self.0.lock();
        let step = load.bytes.min(state.window.max(REQUEST).max(load.largest));
        let (bytes, is_oversized) = (state.in_flight + load.bytes, load.bytes > state.window * 2);
        state.in_flight += step;
        drop(state);
        let (patience, start) = (STALL + self.delay(), Instant::now());
        Flight { patience, is_oversized, pace: self, step, bytes, start }
    }
}

impl Load {
    pub fn add(&mut self, bytes: usize) {
        (self.bytes, self.largest) = (self.bytes + bytes, self.largest.max(bytes));
    }
}

impl Flight<'_> {
    pub fn arrive(self, is_whole: bool) {
        let (took, mut state) = (self.start.elapsed(), self.pace.0.lock());
        let fits = (self.bytes as f64 * BEAT.div_duration_f64(took)) as usize;
        let window = match (is_whole, took > BEAT) {
            (true, true) => fits,
            // A quick answer to a few bytes is no reason to send fewer.
            (true, false) => fits.clamp(state.window, state.window * 2),
            (false, true) => LEAST_WINDOW,
            (false, false) => state.window,
        };
        state.window = window.clamp(LEAST_WINDOW, MOST_WINDOW);
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        self.pace.0.lock().in_flight -= self.step;
    }
}
