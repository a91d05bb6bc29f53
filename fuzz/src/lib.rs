//! Each target feeds bytes to a parser, uses what comes out, and panics if anything is amiss.
//!
//! `cases/<target>/` holds the inputs that the fuzzer starts from and those with which it has found a fault.

mod files;
mod headers;
mod manifests;
mod messages;

/// Panics at a fault.
pub type Check = fn(&[u8]);

/// Every target, by name.
pub const TARGETS: [(&str, Check); 11] = [
    ("mpd", manifests::mpd),
    ("template", manifests::template),
    ("sidx", manifests::sidx),
    ("range", headers::range),
    ("signalling", headers::signalling),
    ("trace", files::trace),
    ("sizes", files::sizes),
    ("log", files::log),
    ("message", messages::exchange),
    ("openflow", riffle_controller::fuzz_switch),
    ("object", riffle_proxy::fuzz_object_file),
];

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn every_kept_case_passes() {
        for (target, check) in super::TARGETS {
            let cases = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("cases").join(target)).unwrap();
            let paths = cases.map(|case| case.unwrap().path()).inspect(|path| eprintln!("{}", path.display()));
            assert!(paths.map(|path| check(&fs::read(path).unwrap())).count() > 0, "{target} has no case");
        }
    }
}
