//! The lab's engines against each other, on the same seeds.

use crate::support::{SMALL, engines_agree};

pub(crate) fn run() -> bool {
    let studies = [
        "ripple-16 --policy lru,lfu --abr festive,bola,squad --engine sim,sockets --runs 1".to_owned(),
        format!("{SMALL} --policy lru,lfu --engine sim,sockets,netns --runs 1 --speed 10"),
    ];
    let agrees = |study: &String| {
        println!("\nriffle lab {study}\n");
        engines_agree(study)
    };
    studies.iter().map(agrees).filter(|agrees| !agrees).count() == 0
}
