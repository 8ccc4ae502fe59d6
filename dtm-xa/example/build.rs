//! Compiles the calls to Berkeley DB, whose methods only C can find in its structures.

fn main() {
    println!("cargo::rerun-if-changed=src/table.c");
    cc::Build::new().file("src/table.c").warnings_into_errors(true).compile("table");
    println!("cargo::rustc-link-lib=db");
}
