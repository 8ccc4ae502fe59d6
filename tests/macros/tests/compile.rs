//! Misuse that must not compile, with the messages that a newcomer then reads.

#[test]
fn misuse_fails_to_compile() {
    trybuild::TestCases::new().compile_fail("compile/*.rs");
}
