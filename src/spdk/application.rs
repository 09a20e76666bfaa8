//! The options of every command that is an SPDK application.

use std::path::PathBuf;

#[derive(Clone, clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct SpdkOptions {
    /// Run as an SPDK application, set up from this JSON file of SPDK's
    #[arg(long, value_name = "FILE")]
    pub spdk_config: Option<PathBuf>,
    /// Where SPDK takes JSON-RPC [default: for serve, the socket's path and .rpc]
    #[arg(long, value_name = "PATH", requires = "spdk_config")]
    pub spdk_rpc_socket: Option<PathBuf>,
    /// Keep SPDK in ordinary memory, even if hugepages are free
    #[arg(long, requires = "spdk_config")]
    spdk_no_huge: bool,
    /// Run a reactor on each of these CPUs: a mask like 0x3, or a list like [0,2-3]
    #[arg(long, value_name = "MASK", requires = "spdk_config", value_parser = core_mask)]
    spdk_cores: Option<CoreMask>,
    /// Never sleep, even when idle
    #[arg(long, requires = "spdk_config")]
    spdk_busy_poll: bool,
}

#[derive(Clone, Debug, PartialEq)]
struct CoreMask(Vec<usize>);

/// As in SPDK, a mask is hexadecimal even without `0x`. A list may go without its brackets if it
/// has a comma or a dash.
fn core_mask(text: &str) -> Result<CoreMask, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let cpus: Option<Vec<usize>> = if text.contains(['[', ',', '-']) {
        let number = |text: &str| text.trim().parse().ok().filter(|&cpu: &usize| cpu < 1 << 16);
        let range = |item: &str| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
        };
        let list = text.strip_prefix('[').and_then(|list| list.strip_suffix(']')).unwrap_or(&text);
        let ranges: Option<Vec<_>> = list.split(',').map(range).collect();
        ranges.map(|ranges| ranges.into_iter().flatten().collect())
    } else {
        let digits = text.strip_prefix("0x").unwrap_or(&text).chars().rev();
        let digits: Option<Vec<_>> = digits.map(|digit| digit.to_digit(16)).collect();
        let is_set = |digits: &[u32], cpu: usize| digits[cpu / 4] >> (cpu % 4) & 1 == 1;
        digits.map(|digits| (0..4 * digits.len()).filter(|&cpu| is_set(&digits, cpu)).collect())
    };
    let mut cpus = cpus
        .filter(|cpus| !cpus.is_empty())
        .ok_or("give a mask like 0x3, or a list like [0,2-3]")?;
    cpus.sort_unstable();
    cpus.dedup();
    Ok(CoreMask(cpus))
}

impl SpdkOptions {
    /// The arguments that give another command the same bdevs in the same kind of memory.
    pub fn arguments(&self) -> Vec<String> {
        let config = self
            .spdk_config
            .iter()
            .flat_map(|path| ["--spdk-config".into(), path.display().to_string()]);
        config.chain(self.spdk_no_huge.then(|| "--spdk-no-huge".into())).collect()
    }
}

#[cfg(feature = "spdk")]
impl SpdkOptions {
    /// The options of a command that does one thing and ends.
    pub fn of(spdk_config: Option<PathBuf>, spdk_no_huge: bool) -> SpdkOptions {
        SpdkOptions {
            spdk_config,
            spdk_no_huge,
            spdk_rpc_socket: None,
            spdk_cores: None,
            spdk_busy_poll: false,
        }
    }

    /// Reads the configuration, and lets `edit` add to it. `beside` is the memory that the command
    /// needs outside SPDK.
    pub fn prepare(
        &self,
        beside: u64,
        edit: impl FnOnce(&mut async_spdk::Config) -> anyhow::Result<()>,
    ) -> anyhow::Result<async_spdk::Options> {
        use anyhow::Context;
        use async_spdk::{Config, Cores, Hugepages};

        let path = self.spdk_config.as_deref().context("add --spdk-config FILE")?;
        let name = crate::cli::output::printable(path);
        let read = Config::read(path).map_err(anyhow::Error::from);
        let config = read.and_then(|mut config| edit(&mut config).map(|()| config));
        let crate::system::hugepages::Room { bytes: free, remedy } =
            crate::system::hugepages::room_for_spdk();
        let options = async_spdk::Options {
            config: config.with_context(|| format!("cannot use {name}"))?,
            rpc_socket: self.spdk_rpc_socket.clone(),
            hugepages: (!self.spdk_no_huge).then_some(Hugepages { free, remedy }),
            cores: self.spdk_cores.clone().map_or(Cores::Anywhere(1), |mask| Cores::Pinned(mask.0)),
            naps: !self.spdk_busy_poll,
        };
        crate::system::memory::require(
            options.ordinary_bytes().saturating_add(beside),
            &format!("{name} and the caches"),
            &format!("make its malloc bdevs smaller, or {remedy}"),
        )?;
        // DPDK aborts if it cannot start a thread. It has one for interrupts and one for each further
        // reactor, and one more makes the first calls.
        crate::system::cpu::require_threads(options.reactors() + 1, "SPDK")?;
        Ok(options)
    }

    /// Runs `main` in SPDK, which is started with the `options` from [`prepare`](Self::prepare) and
    /// has stopped on return.
    pub fn launch<T: 'static>(
        &self,
        options: async_spdk::Options,
        main: impl AsyncFnOnce(async_spdk::App) -> anyhow::Result<T> + 'static,
    ) -> anyhow::Result<T> {
        use anyhow::Context;

        let name = crate::cli::output::printable(self.spdk_config.clone().unwrap_or_default());
        async_spdk::run(options, main).context(format!("cannot start SPDK with {name}"))?
    }
}

/// If the cgroup's CPU quota is tight, makes the reactor of `app` sleep when idle, and gives a
/// warning.
#[cfg(feature = "spdk")]
pub fn heed_quota(app: &async_spdk::App, options: &async_spdk::Options) -> Option<String> {
    let quota = crate::system::cpu::TightQuota::of(
        &crate::system::cgroup::Cgroups::own(),
        options.reactors(),
    )?;
    app.reactor().spare_cpu();
    Some(quota.notice(options.ever_naps()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_and_lists_name_the_same_cpus() {
        for text in ["0xD", "d", "0X0d", "[0,2-3]", "3, 0,2 - 3", " [ 0, 2, 3 ] "] {
            assert_eq!(core_mask(text), Ok(CoreMask(vec![0, 2, 3])), "{text}");
        }
        assert_eq!(core_mask("0x100000000000000000000000000000000"), Ok(CoreMask(vec![128])));
        for text in ["", "0x0", "[]", "[1", "3-1", "-1", "g", "0-99999999999", "1,,2"] {
            assert!(core_mask(text).is_err(), "{text}");
        }
    }
}
