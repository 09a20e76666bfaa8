//! The value of `--device`.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use bdev_csd::Ftl;
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::cli::units;

/// What `--device` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceName {
    /// This many bytes of the runtime's memory.
    Malloc(u64),
    /// The same, as modelled flash.
    Flash(Ftl, u64),
    /// A file or a block device.
    Path(PathBuf),
    /// A bdev of the SPDK configuration.
    Spdk(String),
}

impl DeviceName {
    pub fn parser() -> impl TypedValueParser<Value = DeviceName> {
        OsStringValueParser::new().try_map(DeviceName::parse)
    }

    /// Its path, if it is a file or a block device.
    pub fn path(&self) -> Option<&Path> {
        if let DeviceName::Path(path) = self { Some(path) } else { None }
    }

    pub fn parse(text: OsString) -> Result<DeviceName, String> {
        let blocks = |text| match units::size(text)? {
            bytes if bytes < bdev::ALIGN as u64 => Err("too small; give at least 32M".to_owned()),
            bytes => Ok(bytes - bytes % bdev::ALIGN as u64),
        };
        match text.to_str().and_then(|text| text.split_once(':')) {
            Some(("malloc", bytes)) => Ok(DeviceName::Malloc(blocks(bytes)?)),
            Some(("sftl", bytes)) => Ok(DeviceName::Flash(Ftl::Separate, blocks(bytes)?)),
            Some(("ftl", bytes)) => Ok(DeviceName::Flash(Ftl::Conventional, blocks(bytes)?)),
            Some(("spdk", "")) => Err("name a bdev, as in spdk:Malloc0".into()),
            Some(("spdk", name)) => Ok(DeviceName::Spdk(name.into())),
            _ if ["malloc", "sftl", "ftl"].iter().any(|&kind| text == kind) => {
                Err(format!("give a size, as in {}:1G", text.display()))
            }
            _ if text.is_empty() => {
                Err("name a file or a block device, or give malloc:SIZE".into())
            }
            _ => Ok(DeviceName::Path(text.into())),
        }
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, bytes) = match self {
            DeviceName::Malloc(bytes) => ("malloc", bytes),
            DeviceName::Flash(Ftl::Separate, bytes) => ("sftl", bytes),
            DeviceName::Flash(Ftl::Conventional, bytes) => ("ftl", bytes),
            DeviceName::Path(path) => return path.display().fmt(f),
            DeviceName::Spdk(name) => return write!(f, "spdk:{name}"),
        };
        let units = [(30, "G"), (20, "M"), (10, "K")];
        let whole = units.into_iter().find(|(shift, _)| bytes % (1 << shift) == 0);
        let (shift, unit) = whole.filter(|_| *bytes > 0).unwrap_or((0, ""));
        write!(f, "{kind}:{}{unit}", bytes >> shift)
    }
}
