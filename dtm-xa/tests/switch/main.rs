//! `dtm-xa` against a manager in C that checks XA's state tables.

#![allow(clippy::unwrap_used)]

mod codes;
mod drill;
mod library;
mod shelf;
mod switches;
mod threads;
