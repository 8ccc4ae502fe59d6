//! A seeded simulator that runs real nodes on one thread, in simulated time.
//!
//! The protocol, the driver, recovery, the messages between nodes and the log's file format are the
//! production code. The disk, the network, the stores and the clock are models that fail as the
//! seed says. An oracle hears every outcome that any of them acts on, or that a caller is told.
//!
//! It leaves out the real stores' SQL, the gRPC transport, threads, and operators' repairs.

pub mod bugs;
pub mod client;
pub mod disk;
pub mod foreign;
pub mod life;
pub mod net;
pub mod operator;
mod oracle;
pub mod schedule;
pub mod shelf;
pub mod store;
pub mod world;
