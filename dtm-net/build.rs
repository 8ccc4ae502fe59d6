//! Compiles the link's schema, with no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let schema = protox::compile(["link_v1.proto"], ["proto"])?;
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(schema)?)
}
