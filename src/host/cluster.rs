//! `serve --etcd`: being a node of a cluster.

use std::cell::OnceCell;
use std::env::VarError;
use std::fs::File;
use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cluster::tls::Identity;
use cluster::{Cluster, Config, End, Endpoint, Login};
use format::cluster::{MAX_NODES, Membership, is_valid_label};
use protocol::cluster::CHUNK_BYTES;
use reactor::Handle;
use runtime::FileSystem;
use runtime::session::Stopper;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tracing::warn;

use crate::cli::output::printable;
use crate::cli::{text, units};

const WINDOW: (u64, u64) = (CHUNK_BYTES as u64, 128 << 20);
const PASSWORD_VARIABLE: &str = "CSDFS_ETCD_PASSWORD";
const MAX_PASSWORD_FILE: u64 = 64 << 10;

#[derive(Clone, clap::Args)]
pub struct ClusterOptions {
    /// Be a node of a replicated cluster, which this etcd coordinates. Name each of its members
    #[arg(long, value_name = "URL", value_delimiter = ',', requires_all = ["cluster", "node", "listen"], conflicts_with_all = ["read_only", "mount_page_cache"])]
    etcd: Vec<Endpoint>,
    /// The cluster's name
    #[arg(long, value_name = "NAME", requires = "etcd", value_parser = label)]
    cluster: Option<String>,
    /// This node's name
    #[arg(long, value_name = "NAME", requires = "etcd", value_parser = label)]
    node: Option<String>,
    /// Take connections from the other nodes at this IP:PORT
    #[arg(long, value_name = "ADDR", requires = "etcd")]
    listen: Option<SocketAddr>,
    /// The HOST:PORT at which they reach this one [default: that of --listen]
    #[arg(long, value_name = "ADDR", requires = "etcd", value_parser = host_and_port)]
    advertise: Option<String>,
    /// The certificate of the authority that vouches for the nodes and for etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "tls_cert", "tls_key"])]
    tls_ca: Option<PathBuf>,
    /// This node's certificate; `csdfs certs` makes all three files
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_key: Option<PathBuf>,
    /// For an etcd that has an authority of its own: that authority's certificate
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_cert", "etcd_key"])]
    etcd_ca: Option<PathBuf>,
    /// The certificate to show that etcd
    #[arg(long, value_name = "FILE", requires = "etcd_ca")]
    etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "etcd_ca")]
    etcd_key: Option<PathBuf>,
    /// For an etcd that has authentication on: the user, whose password is in CSDFS_ETCD_PASSWORD or a file
    #[arg(long, value_name = "NAME", requires = "etcd")]
    etcd_user: Option<String>,
    /// The file whose one line is that password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
    /// Do without TLS: whoever reaches --listen or etcd can then read and change every file
    #[arg(long, requires = "etcd")]
    insecure: bool,
    /// Take no writes while the chain has fewer nodes than this
    #[arg(long, value_name = "N", requires = "etcd", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=MAX_NODES as i64))]
    min_copies: u8,
    /// Writers wait once this much is on its way to other nodes, until half of it has arrived
    #[arg(long, value_name = "SIZE", requires = "etcd", default_value = "8M", value_parser = window)]
    replication_window: u64,
    /// Compress what is replicated in the background, with LZ4
    #[arg(long, requires = "etcd")]
    compress: bool,
    /// If etcd knows no such cluster, start it from this device although that has been in one
    #[arg(long, requires = "etcd")]
    found: bool,
    /// Serve a node's device by itself from now on. It can never rejoin its cluster
    #[arg(long, conflicts_with_all = ["etcd", "read_only"])]
    pub leave_cluster: bool,
}

pub fn label(text: &str) -> Result<String, &'static str> {
    let rule = "give up to 63 small letters, digits and inner dashes, with a letter first";
    is_valid_label(text).then(|| text.into()).ok_or(rule)
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let is_host = |host: &str| {
        (1..=253).contains(&host.len())
            && host.bytes().all(|it| it.is_ascii_graphic() && it != b'/')
    };
    let valid = text.rsplit_once(':').is_some_and(|(host, port)| {
        is_host(host) && port.parse::<u16>().is_ok_and(|port| port > 0)
    });
    valid.then(|| text.into()).ok_or("give a host and a port, like node1:7400")
}

fn window(text: &str) -> Result<u64, String> {
    Some(units::size(text)?)
        .filter(|bytes| (WINDOW.0..=WINDOW.1).contains(bytes))
        .ok_or("give from 256K to 128M".into())
}

/// A node that has all that it needs to start.
pub struct ClaimedNode(Config, TcpListener);

/// The others have gone on without this node.
#[derive(Debug, thiserror::Error)]
#[error("this node has been left out of its cluster")]
pub struct Expelled(CpuSet);

fn identity(files: [&Option<PathBuf>; 3], node: Option<&str>) -> Result<Option<Identity>> {
    let [Some(ca), Some(cert), Some(key)] = files else { return Ok(None) };
    Ok(Some(Identity::load([ca, cert, key], node)?))
}

/// The password in a file, as any editor may have saved it. Spaces are part of it.
fn read_password(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_PASSWORD_FILE + 1).read_to_end(&mut bytes)?;
    let text = text::decode(&bytes);
    let password = text.trim_matches('\n');
    let is_one_line =
        !password.is_empty() && !password.contains(['\n', char::REPLACEMENT_CHARACTER]);
    ensure!(
        is_one_line && bytes.len() as u64 <= MAX_PASSWORD_FILE,
        "it must hold the password alone, as one line of UTF-8"
    );
    Ok(password.into())
}

impl ClusterOptions {
    /// The most that the chunks on their way take: a window from each node.
    pub fn memory_bytes(&self) -> u64 {
        if self.etcd.is_empty() { 0 } else { MAX_NODES as u64 * self.replication_window }
    }

    fn etcd_login(&self) -> Result<Option<Login>> {
        let Some(user) = &self.etcd_user else { return Ok(None) };
        ensure!(
            !user.is_empty() && !user.contains(':'),
            "--etcd-user takes only a name; give the password in {PASSWORD_VARIABLE} or with --etcd-password-file"
        );
        let password = match (&self.etcd_password_file, std::env::var(PASSWORD_VARIABLE)) {
            (Some(path), _) => read_password(path)
                .with_context(|| format!("cannot take etcd's password from {}", printable(path)))?,
            (None, Ok(password)) if !password.is_empty() => password,
            (None, Err(VarError::NotUnicode(_))) => bail!("{PASSWORD_VARIABLE} is not UTF-8"),
            (None, _) => {
                bail!(
                    "--etcd-user needs a password; set {PASSWORD_VARIABLE}, or add --etcd-password-file"
                )
            }
        };
        Ok(Some(Login::new(user.clone(), password)))
    }

    pub fn is_node(&self) -> bool {
        !self.etcd.is_empty()
    }

    /// Reads the certificates and takes the port, if this is to be a node.
    pub fn claim(&self) -> Result<Option<ClaimedNode>> {
        let (Some(cluster), Some(node), Some(listen)) =
            (self.cluster.clone(), self.node.clone(), self.listen)
        else {
            return Ok(None);
        };
        let own = identity([&self.tls_ca, &self.tls_cert, &self.tls_key], Some(&node))?;
        let etcd_identity =
            identity([&self.etcd_ca, &self.etcd_cert, &self.etcd_key], None)?.or(own.clone());
        ensure!(
            own.is_some() || self.insecure,
            "a cluster needs --tls-ca, --tls-cert and --tls-key, which `csdfs certs` makes, or else --insecure"
        );
        ensure!(
            self.etcd.iter().all(Endpoint::is_secure) || self.insecure,
            "etcd would be reached without TLS; give https URLs, or add --insecure"
        );
        ensure!(
            !self.etcd.iter().any(Endpoint::is_secure) || etcd_identity.is_some(),
            "an https etcd needs certificates; add --etcd-ca, --etcd-cert and --etcd-key"
        );
        ensure!(
            self.advertise.is_some() || !listen.ip().is_unspecified(),
            "other nodes cannot reach this one at {listen}; add --advertise HOST:PORT"
        );
        let listener = TcpListener::bind(listen).map_err(|error| {
            anyhow!("cannot listen at {listen}: {error}; choose another --listen")
        })?;
        if self.insecure {
            warn!(
                event = "insecure",
                "with --insecure, whoever reaches this node or etcd may be able to read and change every file"
            );
        }
        let config = Config {
            etcd: self.etcd.clone(),
            etcd_identity,
            etcd_login: self.etcd_login()?,
            cluster,
            node,
            address: self.advertise.clone().unwrap_or(listener.local_addr()?.to_string()),
            identity: own,
            min_copies: self.min_copies.into(),
            window: self.replication_window,
            compress: self.compress,
            cpus: sched_getaffinity(None)?,
            found: self.found,
        };
        Ok(Some(ClaimedNode(config, listener)))
    }
}

/// Refuses to serve a node's device without its cluster, unless it is to `leave` that for good. A
/// refusal stops the file system.
pub async fn check_alone(fs: &FileSystem, leave: bool) -> Result<()> {
    let Membership { cluster, copy, .. } = fs.membership();
    let problem = match () {
        () if cluster == 0 => return Ok(()),
        () if copy == 0 => {
            "it was still catching up with its cluster; let it finish with --etcd, or wipe it with `csdfs mkfs --force`"
        }
        () if leave => {
            return fs.enrol(Membership::default()).await.context("cannot leave the cluster");
        }
        () => {
            "it is a node of a cluster; serve it with --etcd, with --read-only, or by itself for good with --leave-cluster"
        }
    };
    fs.stop().await?;
    bail!("{problem}")
}

/// A node that has been started.
#[derive(Clone)]
pub struct Node {
    cluster: Cluster,
    cpus: CpuSet,
    end: Rc<OnceCell<End>>,
}

impl ClaimedNode {
    pub fn start(self, reactor: &Handle, fs: &FileSystem) -> Result<Node> {
        let ClaimedNode(config, listener) = self;
        let cpus = config.cpus;
        let cluster = Cluster::start(reactor.clone(), fs.clone(), config, listener);
        Ok(Node { cluster: cluster.context("cannot join the cluster")?, cpus, end: Rc::default() })
    }
}

impl Node {
    pub fn status(&self) -> protocol::cluster::status::Cluster {
        self.cluster.status()
    }

    /// Stops the runtime when its membership of the cluster ends.
    pub fn stop_at_end(&self, reactor: &Handle, stopper: Stopper) {
        let Node { cluster, end, .. } = self.clone();
        reactor.spawn(async move {
            let _ = end.set(cluster.ended().await);
            stopper.stop();
        });
    }

    /// Fails if it was the cluster that stopped the runtime, by a failure or by leaving this node
    /// out.
    pub fn finish(self) -> Result<()> {
        match self.end.get() {
            Some(End::Failed(reason)) => bail!("cannot be a node of the cluster: {reason}"),
            Some(End::Expelled) => Err(Expelled(self.cpus).into()),
            Some(End::Left) | None => Ok(()),
        }
    }
}

impl Expelled {
    /// Runs the same command again in this process, which then catches up as after a crash. Its
    /// clients are gone, with the leases, locks and unreplicated writes that they believed in.
    pub fn rejoin(self) -> anyhow::Error {
        warn!(event = "restart", "{self}, and starts again to rejoin it");
        let _ = sched_setaffinity(None, &self.0);
        let (mut args, program) =
            (std::env::args_os(), std::env::current_exe().ok().filter(|path| path.exists()));
        let mut again = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()));
        anyhow!(
            "{self}, and cannot start again: {}",
            again.arg0(args.next().unwrap_or_default()).args(args).exec()
        )
    }
}
