//! The stores under what production brings: crashes, standbys, limits, roles and odd settings.

mod full_disk;
mod nats;
mod redis;
mod sqlite;
