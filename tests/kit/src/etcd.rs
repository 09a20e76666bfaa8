//! A real etcd of a test's own, and the certificates of its cluster.

use std::ffi::OsString;
use std::net::TcpListener;
use std::process::Command;

use crate::process::{Process, wait_until};
use crate::sandbox::Sandbox;

/// Where etcd keeps the record of the cluster `test`.
pub const KEY: &str = "/csdfs/test";

/// The nodes that have certificates.
pub const NODES: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

pub struct Etcd {
    /// First, so that it has ended when its directory goes.
    process: Option<Process>,
    pub sandbox: Sandbox,
    pub url: String,
    pub peer_url: String,
    /// The command by way of which it was last started.
    wrapper: Vec<OsString>,
}

impl Etcd {
    /// One that has yet to be started, and takes only clients with a certificate.
    pub fn at(host: &str, [port, peer_port]: [u16; 2]) -> Etcd {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("certs tls etcd={host} {}", NODES.join(" ")));
        Etcd {
            process: None,
            sandbox,
            url: format!("https://{host}:{port}"),
            peer_url: format!("http://127.0.0.1:{peer_port}"),
            wrapper: Vec::new(),
        }
    }

    pub fn on_loopback() -> Etcd {
        Etcd::speaking("https")
    }

    /// With `http`, it takes any client, and its nodes need `--insecure`.
    pub fn speaking(scheme: &str) -> Etcd {
        // Another test may take a port first. etcd then ends before it has made its directory.
        let try_start = |_| {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let mut etcd =
                Etcd::at("127.0.0.1", listeners.map(|it| it.local_addr().unwrap().port()));
            etcd.url = etcd.url.replace("https", scheme);
            etcd.start(Command::new("env"));
            let (data, process) = (etcd.sandbox.path("data"), etcd.process.as_mut().unwrap());
            wait_until("etcd listens", || data.exists() || !process.is_running());
            data.exists().then_some(etcd)
        };
        (0..5).find_map(try_start).expect("etcd does not start")
    }

    /// Starts it by way of `wrapper`, which ends by running its other arguments.
    pub fn start(&mut self, mut wrapper: Command) {
        self.wrapper =
            [wrapper.get_program()].into_iter().chain(wrapper.get_args()).map(Into::into).collect();
        let Etcd { url, peer_url, .. } = self;
        let args = format!(
            "etcd --data-dir data --listen-client-urls {url} --advertise-client-urls {url} \
             --listen-peer-urls {peer_url} --initial-advertise-peer-urls {peer_url} \
             --initial-cluster default={peer_url} --heartbeat-interval 20 --election-timeout 200 \
             --cert-file tls/etcd.crt --key-file tls/etcd.key --trusted-ca-file tls/ca.crt \
             --client-cert-auth --bcrypt-cost 4 --logger zap --log-level error"
        );
        self.process = Some(Process::spawn(
            wrapper.args(args.split_whitespace()).current_dir(self.sandbox.path("")),
        ));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Runs `etcdctl` until it succeeds, since etcd may have yet to listen, and gives its output.
    #[track_caller]
    fn etcdctl<'a>(&self, args: impl IntoIterator<Item = &'a str>) -> String {
        let mut command = Command::new(&self.wrapper[0]);
        command.args(&self.wrapper[1..]).args(["etcdctl", "--endpoints", &self.url]);
        command.args(["--cacert", "tls/ca.crt", "--cert", "tls/a.crt", "--key", "tls/a.key"]);
        command.args(args).env("ETCDCTL_API", "3").current_dir(self.sandbox.path(""));
        let mut finished = Process::spawn(&mut command).finish();
        wait_until("etcd answers", || {
            let is_silent = finished.stderr.contains("deadline exceeded");
            if is_silent {
                finished = Process::spawn(&mut command).finish();
            }
            !is_silent
        });
        finished.success()
    }

    /// Runs an `etcdctl` command, whose arguments are split at spaces.
    #[track_caller]
    pub fn control(&self, args: &str) -> String {
        self.etcdctl(args.split_whitespace())
    }

    /// The cluster's record, or null.
    pub fn record(&self) -> serde_json::Value {
        let text = self.etcdctl(["get", "--print-value-only", KEY]);
        serde_json::from_str(&text).unwrap_or_default()
    }

    /// Writes the record again, with its JSON laid out otherwise. The chain must not be changing.
    pub fn rewrite_record(&self) {
        self.etcdctl(["put", KEY, &format!("{:#}\n", self.record())]);
    }

    pub fn delete_record(&self) {
        self.etcdctl(["del", KEY]);
    }

    pub fn snapshot(&self) {
        self.control("snapshot save snapshot");
    }

    /// Replaces all that it holds with the last snapshot, and starts it by way of `wrapper`.
    pub fn restore(&mut self, wrapper: Command) {
        self.kill();
        std::fs::remove_dir_all(self.sandbox.path("data")).unwrap();
        let peer_url = &self.peer_url;
        self.control(&format!(
            "snapshot restore snapshot --data-dir data --initial-cluster default={peer_url} \
             --initial-advertise-peer-urls {peer_url}"
        ));
        self.start(wrapper);
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// The flags of `csdfs serve` for a node of the cluster `test`, but for `--listen`.
    pub fn flags(&self, node: &str) -> String {
        let dir = self.sandbox.path("tls");
        let (url, dir) = (&self.url, dir.display());
        format!(
            "--etcd {url} --cluster test --node {node} --tls-ca {dir}/ca.crt --tls-cert {dir}/{node}.crt --tls-key {dir}/{node}.key"
        )
    }
}
