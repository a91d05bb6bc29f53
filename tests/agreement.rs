//! A short form of `scripts/bench engines`. It is a test program of its own, so that it has the machine to itself.

mod support;

use support::{SMALL, engines_agree};

/// A virtual machine that is slow for a spell lowers the kernel's rates, so there is a second try.
#[test]
fn the_three_engines_agree() {
    let agree = || {
        engines_agree(&format!(
            "{SMALL} --policy lfu --engine sim,sockets,netns --runs 1 --speed 10 --set run.duration=6m"
        ))
    };
    assert!(agree() || agree());
}
