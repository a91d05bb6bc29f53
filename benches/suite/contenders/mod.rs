//! The caches that are compared, each with one worker on the measured core.

pub(crate) mod bare;

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use riffle_dash::ByteSize;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{Process, eventually};
use crate::system::{MEASURED_CORE, family, pinned};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Riffle,
    /// With the policy that also paces viewers.
    RiffleSteady,
    Nginx,
    /// Without buffering, which passes each chunk on at once but turns the cache off.
    NginxUnbuffered,
    Varnish,
    TrafficServer,
    /// No cache, but the least that a server could do for bodies of this size.
    Bare(ByteSize),
}

pub(crate) const CACHES: [Kind; 4] = [Kind::Riffle, Kind::Nginx, Kind::Varnish, Kind::TrafficServer];

/// What the lab's nginx and Varnish have too.
const NGINX_TUNING: &str = include_str!("../../../lab/src/testbed/rivals/nginx-tuning.conf");
const VARNISH_TUNING: &str = include_str!("../../../lab/src/testbed/rivals/varnish-tuning.args").trim_ascii();

const VARNISH_LOG: &str = r#"{"time":"%t","client":"%h","protocol":"%H","method":"%m","url":"%U%q","range":"%{Range}i","user_agent":"%{User-Agent}i","status":%s,"cache":"%{Varnish:hitmiss}x","bytes":%b,"seconds":%D}"#;

/// What a cache is tuned for.
#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) origin: SocketAddr,
    pub(crate) capacity: ByteSize,
    /// For a store on disk: how much of it may be in the server's own memory.
    pub(crate) on_disk: Option<ByteSize>,
    pub(crate) tls: bool,
    pub(crate) evicts: bool,
    pub(crate) live: bool,
    /// Whether it writes a JSON access log.
    pub(crate) logs: bool,
}

pub(crate) struct Contender {
    pub(crate) kind: Kind,
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
    dir: TempDir,
    /// On a disk, wherever the store is.
    logs: TempDir,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Riffle => "Riffle",
            Self::RiffleSteady => "Riffle, steady",
            Self::Nginx => "nginx",
            Self::NginxUnbuffered => "nginx, unbuffered",
            Self::Varnish => "Varnish",
            Self::TrafficServer => "Traffic Server",
            Self::Bare(_) => "Bare loop",
        }
    }
}

impl Setup {
    pub(crate) fn new(origin: SocketAddr) -> Self {
        Self {
            origin,
            capacity: ByteSize::mib(1024),
            on_disk: None,
            tls: false,
            evicts: false,
            live: false,
            logs: false,
        }
    }
}

impl Contender {
    pub(crate) fn start(kind: Kind, setup: Setup) -> Self {
        let parent = if setup.on_disk.is_some() { env!("CARGO_TARGET_TMPDIR") } else { "/dev/shm" };
        let (dir, address) = (tempfile::tempdir_in(parent).unwrap(), free_address());
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        fs::write(dir.path().join("cert.pem"), identity.cert.pem()).unwrap();
        fs::write(dir.path().join("key.pem"), identity.signing_key.serialize_pem()).unwrap();
        fs::create_dir(dir.path().join("store")).unwrap();
        let logs = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        std::os::unix::fs::symlink(logs.path(), dir.path().join("logs")).unwrap();
        let mut command = match kind {
            Kind::Riffle => riffle(setup, address, ""),
            Kind::RiffleSteady => riffle(setup, address, " --policy steady"),
            Kind::Nginx | Kind::NginxUnbuffered => nginx(setup, address, dir.path(), kind == Kind::Nginx),
            Kind::Varnish => varnish(setup, address, dir.path()),
            Kind::TrafficServer => traffic_server(setup, address, dir.path()),
            Kind::Bare(size) => bare::command(address, size),
        };
        let mut process = Process::spawn(command.current_dir(dir.path()));
        eventually("it listens", || process.has_ended() || TcpStream::connect(address).is_ok());
        assert!(!process.has_ended(), "{}: {:?}", kind.name(), process.finish());
        // Traffic Server picks cores for its threads by itself.
        for member in family(process.id()) {
            Command::new("taskset").args(["-apc", MEASURED_CORE, &member.to_string()]).output().unwrap();
        }
        Self { kind, process, address, dir, logs }
    }

    pub(crate) fn logged_bytes(&self) -> u64 {
        fs::metadata(self.logs.path().join("access.log")).map_or(0, |log| log.len())
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.dir.path().join("store")
    }
}

impl Drop for Contender {
    /// Killed outright, nginx and Varnish would leave their workers behind.
    fn drop(&mut self) {
        self.process.signal(Signal::TERM);
        eventually("it ends", || self.process.has_ended());
    }
}

fn riffle(Setup { origin, capacity, on_disk, tls, logs, .. }: Setup, address: SocketAddr, more: &str) -> Command {
    let mut arguments = format!(
        "proxy --listen {address} --admin 127.0.0.1:0 --upstream http://{origin} --threads 1 --capacity {}{more}",
        capacity.0
    );
    arguments.extend(on_disk.map(|memory| format!(" --dir store --memory {}", memory.0)));
    arguments.extend(tls.then_some(" --tls-cert cert.pem --tls-key key.pem"));
    arguments.extend(logs.then_some(" --access-log logs/access.log"));
    pinned(MEASURED_CORE, env!("CARGO_BIN_EXE_riffle"), &arguments)
}

fn nginx(setup: Setup, address: SocketAddr, dir: &Path, buffers: bool) -> Command {
    let config = include_str!("nginx.conf")
        .replace("TUNING", NGINX_TUNING)
        .replace("LISTEN", &format!("{address}{}", if setup.tls { " ssl http2" } else { "" }))
        .replace("ACCESS_LOG", if setup.logs { "logs/access.log json buffer=64k" } else { "off" })
        .replace("ORIGIN", &setup.origin.to_string())
        .replace("CAPACITY", &setup.capacity.0.to_string())
        .replace("OPEN_FILES", if setup.evicts { "off" } else { "max=10000 inactive=1h" })
        .replace("NOPUSH", if setup.live { "off" } else { "on" })
        .replace(
            "SHARING",
            if buffers {
                "proxy_cache_lock on"
            } else {
                "proxy_buffering off; proxy_buffer_size 32k; proxy_buffers 8 32k"
            },
        );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    pinned(MEASURED_CORE, "/usr/sbin/nginx", &format!("-p {}/ -c nginx.conf -e stderr", dir.display()))
}

fn varnish(Setup { origin, capacity, on_disk, live, logs, .. }: Setup, address: SocketAddr, dir: &Path) -> Command {
    let (dir, threads) = (dir.display(), if live { 1200 } else { 100 });
    let store = if on_disk.is_some() { format!("file,{dir}/store/objects") } else { "malloc".to_owned() };
    let unlogged = if logs { "-RespHeader" } else { "-ReqHeader,-RespHeader,-Timestamp" };
    let tuning = format!(
        "{VARNISH_TUNING} -p thread_pool_min={threads} -p timeout_idle=60 -p fetch_chunksize=128k -p vsl_mask={unlogged}"
    );
    let arguments = format!("-n {dir}/varnish -a {address} -b {origin} -s {store},{} {tuning}", capacity.0);
    if !logs {
        return pinned(MEASURED_CORE, "/usr/sbin/varnishd", &arguments);
    }
    // Its log is another program's work. As a child of the server, that counts as its CPU and ends with it.
    let logger =
        format!("setpriv --pdeathsig TERM varnishncsa -n {dir}/varnish -t 30 -j -F '{VARNISH_LOG}' -w logs/access.log");
    let mut shell = pinned(MEASURED_CORE, "sh", "-c");
    shell.arg(format!("{logger} & exec /usr/sbin/varnishd {arguments}"));
    shell
}

fn traffic_server(setup: Setup, address: SocketAddr, dir: &Path) -> Command {
    let records = include_str!("records.config")
        .replace("PORTS", &format!("{}:ip-in={}{}", address.port(), address.ip(), if setup.tls { ":ssl" } else { "" }))
        .replace("MEMORY", &setup.on_disk.unwrap_or(setup.capacity).0.to_string())
        .replace("LOGGING", if setup.logs { "3" } else { "0" })
        .replace("FRAGMENT", if setup.live { "16384" } else { "4194304" });
    let here = dir.display();
    let own =
        ["sysconfdir", "localstatedir", "runtimedir", "datadir", "cachedir"].map(|key| format!("{key}: {here}\n"));
    let files = [
        ("records.config", records),
        ("logging.yaml", include_str!("logging.yaml").to_owned()),
        ("remap.config", format!("map / http://{}/\n", setup.origin)),
        ("storage.config", format!("{here}/store {}\n", setup.capacity.0)),
        ("ssl_multicert.config", format!("dest_ip=* ssl_cert_name={here}/cert.pem ssl_key_name={here}/key.pem\n")),
        ("ip_allow.yaml", "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]\n".to_owned()),
        (
            "runroot.yaml",
            format!("prefix: /usr\nexec_prefix: /usr\nbindir: /usr/bin\nlogdir: {here}/logs\n{}", own.concat()),
        ),
    ];
    files.iter().for_each(|(name, text)| fs::write(dir.join(name), text).unwrap());
    pinned(MEASURED_CORE, "traffic_server", &format!("--run-root={here}"))
}

fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}
