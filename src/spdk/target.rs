//! The NVMe-oF target of `csdfs drive`: its flags, and the calls of SPDK that they stand for.

use std::net::{IpAddr, SocketAddr};

#[cfg(feature = "spdk")]
use {
    anyhow::{Result, ensure},
    async_spdk::Config,
    bdev_csd::spdk::CsdModule,
    serde_json::{Value, json},
};

use crate::cli::units::at_least;

const NVME_PORT: u16 = 4420;

#[derive(clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct TargetOptions {
    /// Put a drive on this bdev, unless the configuration does so with bdev_csd_create
    #[arg(long, value_name = "spdk:BDEV")]
    device: Option<String>,
    /// Export it over NVMe/TCP at this IP address and port, unless the configuration does so
    #[arg(long, value_name = "ADDR", requires_all = ["device", "allow_host"], value_parser = address)]
    listen: Option<SocketAddr>,
    /// Let the host with this NQN connect; may be repeated
    #[arg(long, value_name = "NQN", requires = "listen", value_parser = nqn)]
    allow_host: Vec<String>,
    /// The name of the exported subsystem
    #[arg(long, default_value = "nqn.2016-06.io.spdk:csdfs", requires = "listen", value_parser = nqn)]
    nqn: String,
    /// The drive's cache of metadata pages [default: 32M]
    #[arg(long, value_name = "SIZE", requires = "device", value_parser = at_least(256 << 10))]
    drive_cache: Option<usize>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().trim_start_matches("tcp://");
    let bare = || text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, NVME_PORT).into());
    let address = text.parse().or_else(|_| bare()).ok().filter(|at: &SocketAddr| at.port() != 0);
    address.ok_or("give an IP address and a port, like 192.0.2.1:4420 or [2001:db8::1]:4420")
}

fn nqn(text: &str) -> Result<String, &'static str> {
    let nqn = Some(text.trim()).filter(|nqn| nqn.starts_with("nqn.") && nqn.len() <= 223);
    nqn.map(String::from).ok_or("give an NVMe qualified name, like nqn.2016-06.io.spdk:host1")
}

#[cfg(feature = "spdk")]
impl TargetOptions {
    /// The memory that the drive needs outside SPDK.
    pub fn memory_bytes(&self) -> u64 {
        /// Transfer buffers and a checkpoint's working set.
        const BUFFER_BYTES: u64 = 24 << 20;
        let queries = bdev_csd::Config::default().query_memory.limit();
        (self.cache_bytes() as u64).saturating_add(queries + BUFFER_BYTES)
    }

    fn cache_bytes(&self) -> usize {
        self.drive_cache.unwrap_or(bdev_csd::Config::default().cache_bytes)
    }

    /// Where the drive is exported, for the log. It is empty if the configuration decides that.
    pub fn place(&self) -> String {
        self.listen.map(|at| format!(" as {} on {at}", self.nqn)).unwrap_or_default()
    }

    /// Adds the calls that the options stand for, except those that `config` has already. A
    /// configuration that was saved from a drive can thus be started with the same options.
    pub fn extend(&self, config: &mut Config) {
        let Some(base) = &self.device else { return };
        let base = base.strip_prefix("spdk:").unwrap_or(base);
        let nqn = &self.nqn;
        let created =
            config.params("bdev_csd_create").find(|drive| drive["base_bdev_name"] == base);
        let name = created.and_then(|drive| drive["name"].as_str().map(String::from));
        let name = name.unwrap_or_else(|| CsdModule::drive_name(base));
        // A call is there already if another of its method agrees with it in the `keys`.
        let mut add = |method, keys: &[&str], params: Value| {
            let text = |params: &Value, key: &str| {
                let text = params.pointer(key)?.as_str()?;
                Some(if key == "/trtype" { text.to_uppercase() } else { text.to_owned() })
            };
            let is_same =
                |other: Value| keys.iter().all(|key| text(&other, key) == text(&params, key));
            if !config.params(method).any(is_same) {
                config.push(method, params);
            }
        };
        let drive =
            json!({"base_bdev_name": base, "name": name, "cache_bytes": self.cache_bytes()});
        add("bdev_csd_create", &["/base_bdev_name"], drive);
        let Some(at) = self.listen else { return };
        // Data that fits in the command saves a round trip.
        let transport =
            json!({"trtype": "TCP", "in_capsule_data_size": 131_072, "max_queue_depth": 64});
        add("nvmf_create_transport", &["/trtype"], transport);
        add("nvmf_create_subsystem", &["/nqn"], json!({"nqn": nqn, "model_number": "csdfs drive"}));
        for host in &self.allow_host {
            add("nvmf_subsystem_add_host", &["/nqn", "/host"], json!({"nqn": nqn, "host": host}));
        }
        let namespace = json!({"nqn": nqn, "namespace": {"bdev_name": name}});
        add("nvmf_subsystem_add_ns", &["/nqn", "/namespace/bdev_name"], namespace);
        let address = json!({
            "trtype": "TCP",
            "adrfam": if at.is_ipv4() { "IPv4" } else { "IPv6" },
            "traddr": at.ip().to_string(),
            "trsvcid": at.port().to_string(),
        });
        let keys = ["/nqn", "/listen_address/traddr", "/listen_address/trsvcid"];
        add("nvmf_subsystem_add_listener", &keys, json!({"nqn": nqn, "listen_address": address}));
    }

    /// Refuses a configuration that lets any host connect, or that could never export a drive. With
    /// `takes_rpc`, the drive may be set up later over JSON-RPC.
    pub fn check(config: &Config, takes_rpc: bool) -> Result<()> {
        let mut calls = (config.params("nvmf_create_subsystem"))
            .chain(config.params("nvmf_subsystem_allow_any_host"));
        ensure!(
            !calls.any(|params| params["allow_any_host"] == true),
            "it lets any host connect; remove \"allow_any_host\" and name each host with \
             nvmf_subsystem_add_host"
        );
        if takes_rpc {
            return Ok(());
        }
        ensure!(
            config.params("bdev_csd_create").next().is_some(),
            "it creates no drive; add --device spdk:BDEV, or a call of bdev_csd_create"
        );
        ensure!(
            config.params("nvmf_subsystem_add_listener").next().is_some(),
            "it exports nothing; add --listen ADDR and --allow-host NQN"
        );
        Ok(())
    }
}
