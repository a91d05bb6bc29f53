//! The build script of the packages whose tests read the corpus. It sets `cfg(corpus)` if `RIFFLE_CORPUS` is set, so
//! that those tests are reported as ignored when it is not.
//!
//! A package is rebuilt when the variable changes, with all that depend on it. That is why the tests of `riffle-dash`
//! on the corpus are in the top package.

fn main() {
    println!("cargo::rerun-if-env-changed=RIFFLE_CORPUS");
    println!("cargo::rustc-check-cfg=cfg(corpus)");
    if std::env::var_os("RIFFLE_CORPUS").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=corpus");
    }
}
