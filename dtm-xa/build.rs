//! Exports `ax_reg` from this crate's tests, as a program that loads a dynamic switch must.

fn main() {
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        println!("cargo::rustc-link-arg-tests=-Wl,--export-dynamic-symbol=ax_reg");
        println!("cargo::rustc-link-arg-tests=-Wl,--export-dynamic-symbol=ax_unreg");
    }
}
