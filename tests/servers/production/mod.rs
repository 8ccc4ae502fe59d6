//! The stores under what production brings: crashes, standbys, limits, roles and odd settings.

mod nats;
mod redis;
