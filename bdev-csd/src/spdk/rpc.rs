//! The drives that JSON-RPC and configurations create, each behind a [`Gate`].

use std::cell::RefCell;
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::io::{self, ErrorKind};
use std::rc::{Rc, Weak};
use std::time::Duration;

use async_spdk::{App, Device, register_method};
use bdev::Bdev;
use protocol::link::UUID_PREFIX;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Backing, CsdBdev, CsdModule, Export, Inspect};
use crate::{Config, Gate};

const LEAST_CACHE: usize = 256 << 10;
const MOST_CACHE: usize = 1 << 40;
/// How many milliseconds a deleted drive gets to finish what it is doing.
const RELEASE: usize = 10_000;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Create {
    base_bdev_name: String,
    name: Option<String>,
    cache_bytes: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Delete {
    name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GetStats {
    name: Option<String>,
}

struct Created {
    bdev: CsdBdev,
    gate: Rc<Gate>,
    base: Weak<Device>,
    backing: Rc<dyn Backing>,
}

thread_local!(static DRIVES: RefCell<Vec<Created>> = const { RefCell::new(Vec::new()) });

pub fn register(module: CsdModule, inspect: Inspect) -> io::Result<()> {
    register_method(c"bdev_csd_create", async move |app, params| {
        create(module, inspect, &app, params).await
    })?;
    register_method(c"bdev_csd_delete", async |app, Delete { name }| {
        let at = position(&name)?;
        release(&app, DRIVES.with_borrow_mut(|drives| drives.remove(at))).await;
        Ok(true.into())
    })?;
    register_method(c"bdev_csd_get_stats", async |_, GetStats { name }| {
        let only = name.as_deref().map(position).transpose()?;
        Ok(DRIVES.with_borrow(|drives| {
            only.map_or(&drives[..], |at| &drives[at..=at]).iter().map(stats).collect()
        }))
    })
}

pub fn names() -> Vec<String> {
    DRIVES.with_borrow(|drives| drives.iter().map(|drive| drive.bdev.name().into()).collect())
}

fn position(name: &str) -> io::Result<usize> {
    names().iter().position(|known| known == name).ok_or_else(|| {
        io::Error::new(ErrorKind::NotFound, format!("bdev_csd_create has made no bdev {name}"))
    })
}

async fn create(
    module: CsdModule,
    inspect: Inspect,
    app: &App,
    params: Create,
) -> io::Result<Value> {
    let cache_bytes = params.cache_bytes.unwrap_or(Config::default().cache_bytes);
    if !(LEAST_CACHE..=MOST_CACHE).contains(&cache_bytes) || params.name.as_deref() == Some("") {
        let text = format!("give a name, and cache_bytes from {LEAST_CACHE} to {MOST_CACHE}");
        return Err(io::Error::new(ErrorKind::InvalidInput, text));
    }
    let base = Rc::new(module.claim(app, &params.base_bdev_name).await?);
    let base_name = base.info().name;
    let name = params.name.unwrap_or_else(|| CsdModule::drive_name(&base_name));
    let backing = inspect(app.clone(), base.clone()).await?;

    let incarnation = RandomState::new().hash_one(&name);
    let gate = Gate::new(
        app.reactor().clone(),
        base.clone(),
        Config { cache_bytes, ..Default::default() },
        incarnation,
    );
    let gate = Rc::new(gate?);
    let params = Create {
        base_bdev_name: base_name.clone(),
        name: Some(name.clone()),
        cache_bytes: Some(cache_bytes),
    };
    let call = json!({"method": "bdev_csd_create", "params": params});
    let export = Some(Export { uuid: uuid(&name, &base), call, backing: Rc::downgrade(&backing) });
    let bdev = module.stack(app, name.clone(), &base_name, gate.clone(), export)?;
    if base.info().volatile {
        tracing::warn!("{base_name} is volatile: its files are lost when the drive ends");
    }
    if DRIVES.with_borrow(Vec::is_empty) {
        app.at_exit(release_all(app.clone()));
    }
    let created = Created { bdev, gate, base: Rc::downgrade(&base), backing };
    DRIVES.with_borrow_mut(|drives| drives.push(created));
    Ok(name.into())
}

/// The same at every start, since a host takes a namespace with another UUID for another one.
fn uuid(name: &str, base: &Device) -> [u8; 16] {
    let mut hasher = DefaultHasher::new();
    let machine = std::fs::read("/proc/sys/kernel/hostname").ok();
    (machine, name, base.info().name, base.files()).hash(&mut hasher);
    let mut uuid = [0; 16];
    uuid[..UUID_PREFIX.len()].copy_from_slice(&UUID_PREFIX);
    uuid[8..].copy_from_slice(&hasher.finish().to_le_bytes());
    // Version 8, whose bits are the maker's own, in the usual variant.
    (uuid[6], uuid[8]) = (0x80, uuid[8] & 0x3f | 0x80);
    uuid
}

async fn release(app: &App, Created { bdev, gate, base, backing }: Created) {
    drop((bdev, gate));
    for _ in (0..RELEASE).take_while(|_| base.strong_count() > 0) {
        app.reactor().sleep(Duration::from_millis(1)).await;
    }
    drop(backing);
}

async fn release_all(app: App) {
    let drives = DRIVES.take();
    if !drives.is_empty()
        && let Err(error) = app.stop_exporting().await
    {
        tracing::warn!("the NVMe-oF target did not stop: {error}");
    }
    for drive in drives {
        release(&app, drive).await;
    }
}

fn stats(Created { bdev, gate, .. }: &Created) -> Value {
    let (report, admissions) = (gate.report(), gate.admissions());
    json!({
        "name": bdev.name(),
        "attached": admissions.attached,
        "sessions": admissions.sessions,
        "stale_commands": admissions.stale_commands,
        "invalid_commands": admissions.invalid_commands,
        "busy_ns": report.busy_ns,
        "media": {
            "commands": report.commands,
            "flushes": report.flushes,
            "bytes_written": report.bytes_written,
            "bytes_read": report.bytes_read,
        },
    })
}
