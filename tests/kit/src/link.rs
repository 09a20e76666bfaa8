//! A drive in a process of its own, on the far side of NVMe/TCP.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::OwnedFd;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use serde_json::json;

use crate::process::Process;
use crate::sandbox::Sandbox;

pub const HOST_NQN: &str = "nqn.2016-06.io.spdk:host1";

/// Whether every runtime that [`Sandbox::serve`] starts on memory or a file gets such a drive.
pub fn is_everywhere() -> bool {
    std::env::var_os("CSDFS_TEST_LINK").is_some()
}

/// A port of the loopback interface that stays the test's own, even while no drive listens on it.
pub struct Port {
    _bound: OwnedFd,
    pub number: u16,
}

impl Port {
    pub fn new() -> Port {
        let (family, kind) = (AddressFamily::INET, SocketType::STREAM);
        let socket = net::socket_with(family, kind, SocketFlags::CLOEXEC, None).unwrap();
        net::bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
        sockopt::set_socket_reuseaddr(&socket, true).unwrap();
        let address = SocketAddrV4::try_from(net::getsockname(&socket).unwrap()).unwrap();
        Port { _bound: socket, number: address.port() }
    }

    /// An example configuration, with this port for NVMe's usual one.
    pub fn put_into(&self, example: &str) -> String {
        assert!(example.contains("\"4420\""));
        example.replace("\"4420\"", &format!("\"{}\"", self.number))
    }
}

impl Sandbox {
    /// Starts `csdfs drive`, and waits until it says that it serves.
    #[track_caller]
    pub fn drive(&self, args: &str) -> Process {
        let mut drive = self.spawn(&format!("drive --spdk-no-huge {args}"));
        drive.wait_for_log(" serving ");
        drive
    }

    /// Writes the configuration of a runtime whose drive is on `port`, and gives its arguments.
    pub fn attach_to(&self, port: &Port) -> String {
        self.write(
            "remote.json",
            port.put_into(include_str!("../../../spdk/examples/remote.json")),
        );
        "--device spdk:Drive0n1 --spdk-config remote.json --spdk-no-huge".into()
    }

    /// Starts a drive on the device that the `args` of `serve` name, and gives the arguments that
    /// serve that drive instead. Modelled flash cannot lie behind the link.
    pub(crate) fn across_link(&self, args: &str) -> Option<(String, (Process, Port))> {
        let mut args: Vec<_> = args.split_whitespace().collect();
        let mut take = |option| {
            let at = args.iter().position(|&arg| arg == option)?;
            args.drain(at..at + 2).next_back()
        };
        let (device, cache) = (take("--device").unwrap_or("malloc:1G"), take("--drive-cache"));
        let (method, mut params) = match device.split_once(':') {
            None => {
                // SPDK takes only whole blocks. A block device has no length here.
                let file = std::fs::File::options().write(true).open(self.path(device)).unwrap();
                let len = file.metadata().unwrap().len();
                if !len.is_multiple_of(4096) {
                    file.set_len(len.next_multiple_of(4096)).unwrap();
                }
                ("bdev_aio_create", json!({"filename": device}))
            }
            Some(("malloc", size)) => {
                let (number, unit) = size.split_at(size.len() - 1);
                let blocks = number.parse::<u64>().unwrap() << if unit == "G" { 18 } else { 8 };
                ("bdev_malloc_create", json!({"num_blocks": blocks}))
            }
            Some(_) => return None,
        };
        (params["name"], params["block_size"]) = ("Base".into(), 4096.into());
        let calls =
            json!([{"subsystem": "bdev", "config": [{"method": method, "params": params}]}]);
        self.write("base.json", json!({"subsystems": calls}).to_string());
        let (port, cache) = (Port::new(), cache.unwrap_or("32M"));
        let drive = self.drive(&format!(
            "--spdk-config base.json --device spdk:Base --drive-cache {cache} \
             --listen 127.0.0.1:{} --allow-host {HOST_NQN}",
            port.number
        ));
        Some((format!("{} {}", self.attach_to(&port), args.join(" ")), (drive, port)))
    }
}
