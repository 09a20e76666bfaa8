//! The options of `csdfs serve` that say how clients are treated.

use std::time::Duration;

use anyhow::ensure;
use clap::builder::RangedU64ValueParser;
use indicatif::HumanBytes;
use protocol::queue::REGION_BYTES;
use runtime::session::{Limits, Policy};

use crate::cli::units::at_least;
use crate::status::Scheduler;

#[derive(Clone, Copy, clap::Args)]
pub struct ClientOptions {
    /// Whose request goes first
    #[arg(long, value_enum, default_value_t)]
    pub scheduler: Scheduler,
    /// The longest that the urgency scheduler passes over a queued write, in microseconds
    #[arg(long, value_name = "N", default_value_t = Policy::STARVATION.as_micros() as u32)]
    starvation_us: u32,
    /// The socket's permissions, in octal; 666 lets every user connect [default: by the umask]
    #[arg(long, value_name = "MODE", value_parser = mode)]
    pub socket_mode: Option<u32>,
    /// The most clients at once
    #[arg(long, value_name = "N", value_parser = count(), default_value_t = Limits::default().clients)]
    max_clients: usize,
    /// The most clients of one user
    #[arg(long, value_name = "N", value_parser = count(), default_value_t = Limits::default().user_clients)]
    user_clients: usize,
    /// The most that one user's regions and logs take up [default: 4G]
    #[arg(long, value_name = "SIZE", value_parser = at_least(REGION_BYTES as u64))]
    user_memory: Option<usize>,
    /// The most files that one user has open
    #[arg(long, value_name = "N", value_parser = count(), default_value_t = Limits::default().user_files)]
    user_files: usize,
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=u32::MAX.into())
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text.trim_start_matches("0o"), 8)
        .ok()
        .filter(|&mode| mode <= 0o777 && mode & 0o200 != 0);
    mode.ok_or("not a mode that lets the owner write; give one in octal, like 660 or 666")
}

impl ClientOptions {
    /// Fails unless one user may have a client, with a log of `log_bytes`.
    pub fn check_one_fits(&self, log_bytes: usize) -> anyhow::Result<()> {
        let client = (REGION_BYTES + log_bytes) as u64;
        ensure!(
            client <= self.limits().user_memory,
            "one client takes {}, so nobody could connect; raise --user-memory or lower --log-size",
            HumanBytes(client)
        );
        Ok(())
    }

    pub fn policy(&self) -> Policy {
        let starvation = Duration::from_micros(self.starvation_us.into());
        match self.scheduler {
            Scheduler::Urgency => Policy::Urgency { starvation },
            Scheduler::RoundRobin => Policy::RoundRobin,
        }
    }

    pub fn limits(&self) -> Limits {
        Limits {
            clients: self.max_clients,
            user_clients: self.user_clients,
            user_memory: self
                .user_memory
                .map_or(Limits::default().user_memory, |bytes| bytes as u64),
            user_files: self.user_files,
        }
    }
}
