//! `csdfs drive`: the drive alone, for a runtime on the far side of NVMe-oF.

use std::net::{IpAddr, SocketAddr};

use crate::config::ConfigFile;
use crate::host::{Application, at_least};
use crate::logging::Logging;

const NVME_PORT: u16 = 4420;

#[derive(clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct Args {
    #[command(flatten)]
    _config: ConfigFile,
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
    #[command(flatten, next_help_heading = "SPDK")]
    spdk: Application,
    #[command(flatten, next_help_heading = "Monitoring")]
    logging: Logging,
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

#[cfg(not(feature = "spdk"))]
pub fn run(_: Args) -> anyhow::Result<()> {
    anyhow::bail!("this csdfs was built without SPDK; build it with `--features spdk`")
}

#[cfg(feature = "spdk")]
pub use exported::run;

#[cfg(feature = "spdk")]
mod exported {
    use std::cell::Cell;
    use std::rc::Rc;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};

    use anyhow::{Context, Result, ensure};
    use async_spdk::{App, Config};
    use bdev_csd::spdk::CsdModule;
    use reactor::{Event, Poller};
    use serde_json::{Value, json};
    use tracing::{info, warn};

    use super::Args;
    use crate::bdevs;
    use crate::host::Application;
    use crate::interrupt::Interrupts;
    use crate::output::shown;

    pub fn run(args: Args) -> Result<()> {
        args.logging.start();
        /// Transfer buffers and a checkpoint's working set.
        const BUFFER_BYTES: u64 = 24 << 20;
        let default = bdev_csd::Config::default();
        let cache = args.drive_cache.unwrap_or(default.cache_bytes);
        let beside = (cache as u64).saturating_add(default.query_memory.limit() + BUFFER_BYTES);
        let application = args.spdk.prepare(beside, |config| {
            let settings = bdevs::take_drive_settings(config);
            args.extend(config, cache);
            config.append(settings);
            args.check(config)
        })?;
        let (interrupts, module) = (Interrupts::catch()?, bdevs::register()?);
        let (rpc_socket, cannot_start) = (application.rpc_socket.clone(), args.spdk.cannot_start());
        let launched = application.clone();
        let main = async move |app: App| {
            let quota = Application::heed_quota(&app, &launched);
            let stop = Rc::new(Stop::default());
            let (asked, bell) = (stop.asked.clone(), app.reactor().bell()?);
            interrupts.on_first(move |_| {
                asked.store(true, Ordering::Relaxed);
                bell.ring();
            })?;
            app.reactor().add_poller(Rc::downgrade(&stop) as _);
            app.notices().into_iter().chain(quota).for_each(|notice| warn!("{notice}"));
            if let Some(socket) = rpc_socket {
                info!("SPDK takes JSON-RPC on {}", shown(socket));
            }
            let drives = module.created();
            let drives = if drives.is_empty() { "no drive yet".into() } else { drives.join(", ") };
            let place = args.listen.map(|at| format!(" as {} on {at}", args.nqn));
            info!("serving {}{}", shown(drives), place.unwrap_or_default());
            stop.event.until(|| stop.seen.get()).await;
            anyhow::Ok(())
        };
        async_spdk::run(application, main).context(cannot_start)??;
        info!("stopped");
        Ok(())
    }

    impl Args {
        /// Adds the calls that the options stand for, but for those that the configuration has. One
        /// that was saved from a drive can thus be started with the same options.
        fn extend(&self, config: &mut Config, cache_bytes: usize) {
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
            let drive = json!({"base_bdev_name": base, "name": name, "cache_bytes": cache_bytes});
            add("bdev_csd_create", &["/base_bdev_name"], drive);
            let Some(at) = self.listen else { return };
            // Data that fits in the command saves a round trip.
            let transport =
                json!({"trtype": "TCP", "in_capsule_data_size": 131_072, "max_queue_depth": 64});
            add("nvmf_create_transport", &["/trtype"], transport);
            add(
                "nvmf_create_subsystem",
                &["/nqn"],
                json!({"nqn": nqn, "model_number": "csdfs drive"}),
            );
            for host in &self.allow_host {
                add(
                    "nvmf_subsystem_add_host",
                    &["/nqn", "/host"],
                    json!({"nqn": nqn, "host": host}),
                );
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
            add(
                "nvmf_subsystem_add_listener",
                &keys,
                json!({"nqn": nqn, "listen_address": address}),
            );
        }

        fn check(&self, config: &Config) -> Result<()> {
            let mut calls = (config.params("nvmf_create_subsystem"))
                .chain(config.params("nvmf_subsystem_allow_any_host"));
            ensure!(
                !calls.any(|params| params["allow_any_host"] == true),
                "it lets any host connect; remove \"allow_any_host\" and name each host with \
                 nvmf_subsystem_add_host"
            );
            if self.spdk.spdk_rpc_socket.is_some() {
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

    /// Carries a signal from its thread to the main task.
    #[derive(Default)]
    struct Stop {
        asked: Arc<AtomicBool>,
        seen: Cell<bool>,
        event: Event,
    }

    impl Poller for Stop {
        fn poll(&self) -> bool {
            let is_news = self.asked.load(Ordering::Relaxed) && !self.seen.replace(true);
            if is_news {
                self.event.notify();
            }
            is_news
        }
    }
}
