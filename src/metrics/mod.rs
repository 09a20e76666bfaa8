//! `serve --metrics`: the status, for Prometheus to scrape.
//!
//! One thread answers the scrapers, so that none of them can hold up the reactor. For a scrape it
//! has the server take a status, which reaches it through a [`Feed`], and `exposition` encodes
//! that. A page is reused for a moment, which bounds the work that scrapers can give the reactor. A
//! reactor that does not answer gives an error, and never old figures.

mod exposition;
mod server;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use runtime::session::Observer;
use tracing::{info, warn};

use crate::status::Status;

/// A page is used again for this long, so no crowd of scrapers can keep the reactor busy.
const FRESH: Duration = Duration::from_millis(100);
/// A reactor that does not answer in this time is stuck, and the scrape fails.
const REACTOR_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, clap::Args)]
pub struct MetricsOptions {
    /// Serve Prometheus metrics at this port of the loopback interface, or at this IP address and
    /// port [default: off]
    #[arg(long, value_name = "[IP:]PORT", value_parser = address)]
    metrics: Option<SocketAddr>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().trim_start_matches("http://").trim_end_matches("/metrics");
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text).parse();
    let loopback = |port| SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), port);
    let address = port.map(loopback).or_else(|_| text.parse());
    address.map_err(|_| "give a port, like 9464, or an IP address and a port, like [::1]:9464")
}

/// An address that is claimed. Scrapers wait until it is served.
pub struct Endpoint {
    listener: TcpListener,
    feed: Feed,
}

/// Carries the status from the reactor's thread to that of an [`Endpoint`].
#[derive(Clone)]
pub struct Feed {
    address: SocketAddr,
    latest: Arc<Mutex<Option<Status>>>,
}

impl Feed {
    /// Where the endpoint listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Must be called with every status that the server takes, before the server answers.
    pub fn publish(&self, status: Status) {
        self.replace(Some(status));
    }

    /// Has the server take a status, and gives that one or a later one.
    fn fresh(&self, observer: &Observer) -> Option<Status> {
        observer.status(REACTOR_TIMEOUT)?;
        self.replace(None)
    }

    fn replace(&self, status: Option<Status>) -> Option<Status> {
        std::mem::replace(&mut self.latest.lock().unwrap_or_else(PoisonError::into_inner), status)
    }
}

impl MetricsOptions {
    pub fn claim(self) -> Result<Option<Endpoint>> {
        let Some(wanted) = self.metrics else { return Ok(None) };
        let listener = TcpListener::bind(wanted).map_err(|error| {
            anyhow!("cannot serve metrics at {wanted}: {error}; give --metrics another address")
        })?;
        listener.set_nonblocking(true)?;
        let feed = Feed { address: listener.local_addr()?, latest: Arc::default() };
        Ok(Some(Endpoint { listener, feed }))
    }
}

impl Endpoint {
    pub fn feed(&self) -> Feed {
        self.feed.clone()
    }

    /// Answers scrapers on a thread of its own, until the process ends.
    pub fn start(self, observer: Observer) -> Result<()> {
        let Endpoint { listener, feed } = self;
        let address = feed.address;
        let mut last: Option<(Instant, Option<String>)> = None;
        let page = move || {
            last.take_if(|(made, _)| made.elapsed() >= FRESH);
            let make = || {
                let page =
                    feed.fresh(&observer).and_then(|status| exposition::render(&status).ok());
                (Instant::now(), page)
            };
            last.get_or_insert_with(make).1.clone()
        };
        let thread = std::thread::Builder::new().name("csdfs-metrics".into());
        thread.spawn(move || server::serve(&listener, page)).context("cannot start a thread")?;
        info!(event = "metrics", %address, "metrics are at http://{address}/metrics");
        if !address.ip().is_loopback() {
            warn!("anybody who reaches {address} can read the metrics; they have no password");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::address;

    #[test]
    fn only_an_ip_address_leads_off_the_loopback_interface() {
        for text in ["9464", ":9464", "localhost:9464", " http://127.0.0.1:9464/metrics"] {
            assert_eq!(address(text).unwrap().to_string(), "127.0.0.1:9464");
        }
        for text in ["0.0.0.0:1", "[::]:1", "[::1]:1"] {
            assert_eq!(address(text).unwrap().to_string(), text);
        }
        for text in ["", "::1", "65536", "localhost", "example.invalid:1", "0.0.0.0"] {
            assert!(address(text).is_err(), "{text}");
        }
    }
}
