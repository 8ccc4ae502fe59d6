//! The stores under what production brings: crashes, standbys, limits, roles and odd settings.

mod copies;
mod full_disk;
mod mariadb;
mod mariadb_crashes;
mod nats;
mod old_primary;
mod postgres;
mod redis;
mod reused_ids;
mod risks;
mod roles;
mod sqlite;
mod standby;
