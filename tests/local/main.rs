//! The tests that need only Rust.

mod branches;
mod commit;
mod conformance;
mod errors;
mod files;
mod health;
mod import;
mod imports;
mod kit;
mod kv;
mod layers;
mod link;
mod link_security;
mod lock_model;
mod locks;
mod log;
mod manuals;
mod observe;
mod recovery;
mod savepoints;
mod services;
mod transactional;
mod waiting;
mod xa;
