//! A real etcd of a test's own, and the certificates of its cluster.

use std::net::TcpListener;
use std::process::Command;

use libtest_mimic::Trial;

use super::{Process, Sandbox};

/// The nodes that have certificates.
pub const NODES: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

pub struct Etcd {
    /// First, so that it has ended when its directory goes.
    process: Option<Process>,
    pub sandbox: Sandbox,
    pub url: String,
    peer_url: String,
}

/// Has `trial` reported as skipped unless etcd is installed.
pub fn needing_etcd(trial: Trial) -> Trial {
    match Command::new("etcd").arg("--version").output() {
        Ok(_) => trial,
        Err(_) => trial.with_kind("SKIPPED: needs etcd").with_ignored_flag(true),
    }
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
        }
    }

    pub fn on_loopback() -> Etcd {
        Etcd::speaking("https")
    }

    /// With `http`, it takes any client, and its nodes need `--insecure`.
    pub fn speaking(scheme: &str) -> Etcd {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let mut etcd = Etcd::at("127.0.0.1", listeners.map(|it| it.local_addr().unwrap().port()));
        etcd.url = etcd.url.replace("https", scheme);
        etcd.start(Command::new("env"));
        etcd
    }

    /// Starts it by way of `wrapper`, which ends by running its other arguments.
    pub fn start(&mut self, mut wrapper: Command) {
        let Etcd { url, peer_url, .. } = self;
        let args = format!(
            "etcd --data-dir data --listen-client-urls {url} --advertise-client-urls {url} \
             --listen-peer-urls {peer_url} --initial-advertise-peer-urls {peer_url} \
             --initial-cluster default={peer_url} --heartbeat-interval 20 --election-timeout 200 \
             --cert-file tls/etcd.crt --key-file tls/etcd.key --trusted-ca-file tls/ca.crt \
             --client-cert-auth --logger zap --log-level error"
        );
        self.process = Some(Process::spawn(
            wrapper.args(args.split_whitespace()).current_dir(self.sandbox.path("")),
        ));
    }

    pub fn kill(&mut self) {
        self.process = None;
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
