//! What a test's node has logged.

use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Lines(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Lines {
    /// Collects this thread's events, and the opening of each span.
    pub fn collect(&self) -> tracing::subscriber::DefaultGuard {
        // While only one subscriber exists, tracing asks whichever thread first meets a call site.
        static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
        SECOND.get_or_init(|| tracing::Dispatch::new(tracing_subscriber::registry()));
        let (lines, spans) = (self.clone(), tracing_subscriber::fmt::format::FmtSpan::NEW);
        let subscriber =
            tracing_subscriber::fmt().with_span_events(spans).with_writer(move || lines.clone());
        tracing::subscriber::set_default(subscriber.finish())
    }

    pub fn with(&self, part: &str) -> Vec<String> {
        String::from_utf8_lossy(&self.0.lock())
            .lines()
            .filter(|line| line.contains(part))
            .map(Into::into)
            .collect()
    }
}
