//! Brokers as they are hosted: on three servers, and behind TLS and logins.

mod logins;
mod replicated;
