//! libFuzzer's way in. `RIFFLE_FUZZ` names the target; `scripts/fuzz` sets it.

#![no_main]

use std::sync::LazyLock;

static CHECK: LazyLock<riffle_fuzz::Check> = LazyLock::new(|| {
    let wanted = std::env::var("RIFFLE_FUZZ").unwrap_or_default();
    riffle_fuzz::TARGETS.into_iter().find(|(name, _)| *name == wanted).expect("RIFFLE_FUZZ names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| CHECK(input));
