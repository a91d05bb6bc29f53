use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Mock, Process, Reply, Server, content, eventually, riffle};
use crate::{ON_DEMAND, manifest};

const SIZE: usize = 300_000;

fn origin() -> Mock {
    Mock::start(|request| match request.path() {
        "/a/m.mpd" => Reply::ok(manifest(ON_DEMAND, "")),
        path if path.starts_with("/a/") => Reply::ok(content(path, 0, SIZE)),
        path => Reply::fresh(content(path, 0, SIZE)),
    })
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let children = |dir: PathBuf| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = children(dir.join("objects")).flat_map(children).collect();
    files.sort();
    files
}

/// Checks the bytes of each path, and counts the hits.
fn hits(proxy: &Server, numbers: std::ops::Range<usize>) -> usize {
    let is_hit = |path: &String| {
        let response = proxy.get(path);
        assert!(response.body == content(path, 0, SIZE), "wrong bytes for {path}");
        response.is_hit()
    };
    numbers.map(|number| format!("/{number}")).filter(is_hit).count()
}

#[test]
fn it_outgrows_memory_and_restarts_warm_knowing_its_titles() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let arguments = format!("--dir {} --memory 1MiB --capacity 20MiB", dir.path().display());
    let proxy = Server::proxy(mock.address, &arguments);
    proxy.get("/a/m.mpd");
    assert_eq!([hits(&proxy, 0..100), hits(&proxy, 50..100)], [0, 50]);
    eventually("only the hot part is in memory", || proxy.metric("body_memory_bytes") <= 1 << 20);
    assert!(
        riffle(&Server::proxy_arguments(mock.address, &arguments))
            .with_status(1)
            .stderr
            .contains("another proxy is using it")
    );
    proxy.ask_admin("POST /purge?url=/99");
    proxy.stop();
    assert!(files(dir.path()).iter().map(|file| file.metadata().unwrap().len()).sum::<u64>() <= 20 << 20);

    let proxy = Server::proxy(mock.address, &arguments);
    assert_eq!([hits(&proxy, 50..99), hits(&proxy, 99..100)], [49, 0]);
    assert_eq!([(); 2].map(|()| proxy.get("/a/5.m4s").is_hit()), [false, true]);
    proxy.stop();
    let other = Mock::start(|_| Reply::ok("another origin"));
    assert_eq!(Server::proxy(other.address, &arguments).get("/60").text(), "another origin");
}

#[test]
fn damaged_files_are_fetched_again() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let arguments = format!("--dir {} --memory 0", dir.path().display());
    let proxy = Server::proxy(mock.address, &arguments);
    hits(&proxy, 0..14);
    proxy.stop();
    let files = files(dir.path());
    let damage = |files: &[PathBuf]| {
        type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);
        let harms: [Harm<'_>; 6] = [
            &|bytes| bytes[9] ^= 1,
            &|bytes| bytes[90] ^= 1,
            &|bytes| bytes[SIZE] ^= 1,
            &|bytes| bytes.truncate(SIZE),
            &|bytes| bytes.clear(),
            &|bytes| *bytes = fs::read(&files[6]).unwrap(),
        ];
        for (file, harm) in files.iter().zip(harms) {
            let mut bytes = fs::read(file).unwrap();
            harm(&mut bytes);
            fs::write(file, bytes).unwrap();
        }
    };
    damage(&files[..7]);
    fs::write(dir.path().join("FORMAT"), [0xff; 9]).unwrap();
    let proxy = Server::proxy(mock.address, &arguments);
    damage(&files[7..]);
    assert_eq!([hits(&proxy, 0..14), hits(&proxy, 0..14)], [2, 14]);
    assert_eq!(proxy.metric("disk_errors"), 12);
    proxy.stop();

    fs::write(dir.path().join("FORMAT"), "riffle cache 2\n").unwrap();
    assert!(
        riffle(&Server::proxy_arguments(mock.address, &arguments)).with_status(1).stderr.contains("it has format 2")
    );
}

#[test]
fn a_kill_at_any_moment_loses_objects_at_worst() {
    let (mock, dir, mut rng) = (origin(), tempfile::tempdir().unwrap(), ChaCha8Rng::seed_from_u64(1));
    let arguments = format!("--dir {} --memory 0 --capacity 10MiB", dir.path().display());
    let mut survivors = 0;
    for round in 0..12 {
        let proxy = Server::proxy(mock.address, &arguments);
        survivors += hits(&proxy, round * 20..round * 20 + 20);
        let mut under_way: Vec<_> = (20..40).map(|next| proxy.open(&format!("GET /{}", round * 20 + next))).collect();
        under_way
            .iter_mut()
            .take(rng.random_range(1..=20))
            .for_each(|reader| assert_eq!(reader.read(SIZE).status, 200));
    }
    assert!(survivors > 0);
}

#[test]
fn a_disk_that_takes_no_more_leaves_it_serving() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let arguments = Server::proxy_arguments(mock.address, &format!("--dir {} --memory 1MiB", dir.path().display()));
    let proxy = Server::of(Process::spawn(&mut Process::limited("-f 100", &arguments)), "proxy");
    hits(&proxy, 0..10);
    eventually("every write has failed", || proxy.metric("disk_errors") == 10);
    assert_eq!([hits(&proxy, 9..10), hits(&proxy, 0..5)], [1, 0]);
    proxy.stop();
    assert!(files(dir.path()).is_empty());
}

#[test]
fn a_file_is_sent_in_place_until_something_writes_to_it() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let proxy = Server::proxy(mock.address, &format!("--dir {} --memory 0", dir.path().display()));
    hits(&proxy, 0..1);
    eventually("it is on disk alone", || proxy.metric("body_memory_bytes") == 0);
    assert_eq!(hits(&proxy, 0..1), 1);
    for more in ["", "\nConnection: close"] {
        assert!(proxy.ask(&format!("GET /0\nRange: bytes=70000-{more}")).body == content("/0", 70_000, SIZE - 70_000));
    }
    assert_eq!(proxy.metric("zero_copy_bytes"), 2 * SIZE as u64 - 70_000);

    let file = &files(dir.path())[0];
    let written = file.metadata().unwrap().modified().unwrap();
    eventually("the file's clock has moved on", || {
        fs::File::options().write(true).open(file).unwrap().write_all_at(b"harm", SIZE as u64).unwrap();
        file.metadata().unwrap().modified().unwrap() > written
    });
    assert_eq!((hits(&proxy, 0..1), proxy.metric("disk_errors")), (0, 1));
}
