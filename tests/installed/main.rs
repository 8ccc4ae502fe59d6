//! Tests as users write them. They install nodes, which the other tests must not see.

mod kit;
mod parallel;
