//! The tests that need only Rust.

mod branches;
mod commit;
mod compile;
mod kv;
mod log;
mod recovery;
mod transactional;
