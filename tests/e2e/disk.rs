use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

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

#[test]
fn a_lack_of_descriptors_deletes_no_file() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let arguments = format!("--dir {} --threads 1", dir.path().display());
    let proxy = Server::proxy(mock.address, &arguments);
    hits(&proxy, 0..5);
    proxy.stop();
    let before = files(dir.path());

    let limited = &mut Process::limited("-n 48", &Server::proxy_arguments(mock.address, &arguments));
    let proxy = Server::of(Process::spawn(limited), "proxy");
    // This leaves a connection to the origin open, so the proxy can still fetch.
    let mut client = proxy.open("GET /a/unstored");
    client.read(SIZE);
    let crowd: Vec<_> = (0..48).map(|_| TcpStream::connect(proxy.address).unwrap()).collect();
    proxy.process.await_log("cannot accept");
    for number in 0..5 {
        let response = client.again(&format!("GET /{number}"));
        assert!(response.body == content(&format!("/{number}"), 0, SIZE));
        assert!(response.header("cache-status").ends_with("fwd=bypass; detail=unreadable"));
    }
    drop(crowd);
    eventually("the crowd has gone", || proxy.metric("connections") <= 1);
    assert_eq!(hits(&proxy, 0..5), 5);
    proxy.stop();
    assert_eq!(files(dir.path()), before);
}

#[test]
fn a_file_that_cannot_be_opened_at_the_start_is_kept_and_cannot_outlive_a_purge() {
    let (mock, dir) = (origin(), tempfile::tempdir().unwrap());
    let arguments = format!("--dir {}", dir.path().display());
    let proxy = Server::proxy(mock.address, &arguments);
    hits(&proxy, 0..2);
    proxy.stop();
    // A link to itself fails to open for root too, with an error that says nothing of the content.
    let hidden: Vec<_> = files(dir.path()).into_iter().map(|file| (file.with_extension("hidden"), file)).collect();
    for (aside, file) in &hidden {
        fs::rename(file, aside).unwrap();
        std::os::unix::fs::symlink(file, file).unwrap();
    }
    let proxy = Server::proxy(mock.address, &arguments);
    assert_eq!(proxy.ask_admin("POST /purge?url=/0").status, 500);
    hidden.iter().for_each(|(aside, file)| {
        assert!(file.is_symlink());
        fs::rename(aside, file).unwrap();
    });
    assert_eq!(proxy.ask_admin("POST /purge?url=/nothing").status, 200);
    assert_eq!([hits(&proxy, 0..1), hits(&proxy, 1..2)], [0, 1]);
}

#[test]
fn a_purge_is_synced_before_it_is_confirmed() {
    let (mock, dir, trace) = (origin(), tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let proxy = Server::proxy(mock.address, &format!("--dir {}", dir.path().display()));
    hits(&proxy, 0..1);
    eventually("it is on disk", || files(dir.path()).iter().any(|file| file.extension().unwrap() == "object"));
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-y",
        "-e",
        "trace=unlink,unlinkat,fsync,write,writev",
        "-p",
        &proxy.process.id().to_string(),
        "-o",
    ]);
    let tracer = Process::spawn(strace.arg(trace.path()));
    tracer.await_log("attached");
    assert_eq!(proxy.ask_admin("POST /purge?url=/0").status, 200);
    proxy.stop();
    tracer.finish();
    let calls = fs::read_to_string(trace).unwrap();
    let order = ["unlink", "objects/00>", "200 OK"].map(|call| calls.find(call).unwrap_or_else(|| panic!("{calls}")));
    assert!(order.is_sorted(), "{calls}");
}

#[test]
fn bodies_in_memory_are_left_out_of_core_dumps() {
    let proxy = Server::proxy(origin().address, "");
    let maps = fs::read_to_string(format!("/proc/{}/smaps", proxy.process.id())).unwrap();
    let flags = |mapping: &'_ str| mapping.lines().find(|line| line.starts_with("VmFlags")).unwrap().contains(" dd");
    assert_eq!(maps.split("memfd:riffle-bodies").skip(1).map(flags).collect::<Vec<_>>(), [true, true]);
}
