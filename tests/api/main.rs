//! Prints the public items in the files of rustdoc's JSON that its arguments name, one to a line.

use anyhow::{Context, Result};

/// Auto traits that follow from private fields, and are not promised. `Send` and `Sync` are.
const INCIDENTAL: [&str; 5] = [
    "::Freeze for ",
    "::RefUnwindSafe for ",
    "::Unpin for ",
    "::UnsafeUnpin for ",
    "::UnwindSafe for ",
];

fn main() -> Result<()> {
    for path in std::env::args().skip(1) {
        let api = public_api::Builder::from_rustdoc_json(&path).omit_blanket_impls(true).build();
        let api = api.with_context(|| {
            format!("cannot read {path}; use the release of public-api that suits this compiler")
        })?;
        for line in api.items().map(ToString::to_string) {
            if !INCIDENTAL.iter().any(|name| line.contains(name)) {
                println!("{line}");
            }
        }
    }
    Ok(())
}
