//! Three runtimes and an etcd, on the loopback interface.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use libfs::Client;
use protocol::cluster::status::{Cluster, Stage};
use tempfile::TempDir;

use crate::launch::runtime::Runtime;
use crate::settings::Bench;
use crate::system::child::Child;
use crate::system::medium::scratch_dir;

const NAMES: [&str; 3] = ["a", "b", "c"];
const DEVICE: &str = "malloc:512M";

pub struct Nodes<'a> {
    /// One for each node, from the head on.
    pub clients: Vec<Client>,
    pub runtimes: Vec<Runtime<'a>>,
    _etcd: Child,
    _dir: TempDir,
}

#[derive(serde::Deserialize)]
struct Status {
    cluster: Cluster,
}

fn quiet(command: &mut Command) -> &mut Command {
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null())
}

impl<'a> Nodes<'a> {
    /// Returns once all are in the chain.
    pub fn start(bench: &'a Bench, tls: bool, flags: &[&str]) -> Result<Nodes<'a>> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let ports = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let [url, peer] =
            ports.map(|port| port.local_addr().map(|address| format!("http://{address}")));
        let (url, peer, mut etcd) = (url?, peer?, Command::new("etcd"));
        etcd.arg("--data-dir")
            .arg(dir.path().join("etcd"))
            .arg(format!("--initial-cluster=default={peer}"));
        etcd.args([
            "--listen-client-urls",
            &url,
            "--advertise-client-urls",
            &url,
            "--listen-peer-urls",
            &peer,
            "--initial-advertise-peer-urls",
            &peer,
        ]);
        let etcd = Child::spawn(quiet(&mut etcd))
            .context("cannot run etcd; install it (in Debian, etcd-server)")?;
        ensure!(
            quiet(Command::new(&bench.launcher.program).arg("certs").arg(dir.path()).args(NAMES))
                .status()?
                .success(),
            "cannot make certificates"
        );

        let (mut clients, mut runtimes) = (Vec::new(), Vec::new());
        for name in NAMES {
            let own = [
                "--device",
                DEVICE,
                "--etcd",
                &url,
                "--insecure",
                "--cluster=bench",
                "--node",
                name,
                "--listen=127.0.0.1:0",
            ];
            let mut runtime = Runtime::unpinned(
                &bench.launcher,
                own.iter().chain(flags).map(|&flag| flag.into()).collect(),
            )?;
            let files = [
                ("ca", "ca.crt".into()),
                ("cert", format!("{name}.crt")),
                ("key", format!("{name}.key")),
            ];
            for (flag, file) in files.iter().filter(|_| tls) {
                runtime.add_flag(format!("--tls-{flag}"));
                runtime.add_flag(dir.path().join(file));
            }
            clients.push(runtime.start()?);
            runtimes.push(runtime);
        }
        let nodes = Nodes { clients, runtimes, _etcd: etcd, _dir: dir };
        let Cluster { state, chain, .. } = nodes.status(NAMES.len() - 1)?;
        ensure!(
            state != Stage::Joining && chain.len() == NAMES.len(),
            "the nodes did not form a chain"
        );
        Ok(nodes)
    }

    pub fn status(&self, node: usize) -> Result<Cluster> {
        Ok(serde_json::from_str::<Status>(&self.clients[node].status_json()?)?.cluster)
    }
}
