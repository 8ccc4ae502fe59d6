//! For the project's own tests, the simulator and the model checker.

pub use crate::base::Entropy;
pub use crate::driver::OpenLog;
use crate::{Error, Node, NodeBuilder};

/// The log.
pub mod log {
    pub use crate::log::*;
}

/// The protocol's machine.
pub mod protocol {
    pub use crate::protocol::*;
}

/// Opens a node on any disk, with the real writer thread.
pub async fn open_disk(builder: NodeBuilder, disk: impl log::Disk) -> Result<Node, Error> {
    builder.open_disk(|| Ok(disk)).await
}

/// Starts a node on a log whose queue the caller writes out.
pub fn start(builder: NodeBuilder, log: OpenLog, entropy: Entropy) -> Node {
    builder.start(log, entropy, None)
}
