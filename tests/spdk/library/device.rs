//! An SPDK bdev as a block device.

use std::fs::{self, File};
use std::io::ErrorKind;

use bdev::Bdev;
use serde_json::{Value, json};

use super::{Scene, pattern};
use crate::config::{aio, call, malloc, passthru};

pub async fn large_and_scattered_transfers_are_split(scene: Scene) {
    File::create("disk").unwrap().set_len(16 << 20).unwrap();
    scene.call(aio("Aio0", "disk")).await;
    let base = scene.open("Aio0").await;
    assert_eq!(base.files(), ["disk"].map(std::path::PathBuf::from));
    let (_bdev, device) = scene.through_module(base).await;
    assert!(!device.info().volatile);

    // More parts than the kernel takes in one call, and then one of several megabytes.
    let data = pattern(&*device, 12 << 20, 1).freeze();
    let mut parts: Vec<_> = (0..1500).rev().map(|n| data.slice(n * 4096..(n + 1) * 4096)).collect();
    parts.push(data.slice(1500 * 4096..data.len()));
    let expected = parts.iter().map(|part| &part[..]).collect::<Vec<_>>().concat();
    device.write(8192, &parts).await.unwrap();
    device.flush().await.unwrap();
    assert!(fs::read("disk").unwrap()[8192..][..expected.len()] == expected);
    assert!(
        *device.read(8192, device.allocate(expected.len()).unwrap()).await.unwrap() == expected
    );

    device.write(0, &[]).await.unwrap();
    let past_the_end = device.write(8 << 20, &parts).await.unwrap_err();
    assert_eq!(past_the_end.kind(), ErrorKind::InvalidInput);
}

pub fn tiny_pool() -> Vec<Value> {
    vec![call("bdev_set_options", json!({"bdev_io_pool_size": 16, "bdev_io_cache_size": 2}))]
}

pub async fn transfers_wait_for_a_full_pool(scene: Scene) {
    let (_bdev, device) = scene.through_module(scene.malloc().await).await;
    // This device has nothing in flight when the first has emptied the pool.
    scene.call(malloc("Malloc1", 1)).await;
    let other = scene.open("Malloc1").await;

    let data = pattern(&*device, 2000 * 4096, 2).freeze();
    let write = |at: usize| device.write(at as u64, &[data.slice(at..at + 4096)]);
    let writes: Vec<_> = (0..data.len()).step_by(4096).map(write).collect();
    other.write(0, &[data.slice(0..4096)]).await.unwrap();
    for write in writes {
        write.await.unwrap();
    }
    assert!(*device.read(0, device.allocate(data.len()).unwrap()).await.unwrap() == *data);
}

pub async fn removal_fails_transfers_and_hangs_none(scene: Scene) {
    scene.call(malloc("Malloc0", 16)).await;
    let mut slow = json!({"name": "Slow", "base_bdev_name": "Malloc0"});
    for name in ["avg_read_latency", "p99_read_latency", "avg_write_latency", "p99_write_latency"] {
        slow[name] = 2_000_000.into();
    }
    scene.call(call("bdev_delay_create", slow)).await;
    let device = scene.open("Slow").await;
    let block = [pattern(&*device, 4096, 3).freeze()];
    let writes: Vec<_> = (0..4000).map(|n| device.write(n * 4096, &block)).collect();

    // The call returns only once the device has let go of the bdev.
    scene.call(call("bdev_delay_delete", json!({"name": "Slow"}))).await;
    let mut outcomes = Vec::new();
    for write in writes {
        outcomes.push(write.await);
    }
    assert!(outcomes.pop().unwrap().unwrap_err().to_string().contains("Slow was removed"));
    assert!(device.flush().await.is_err());
    assert!(device.read(0, device.allocate(4096).unwrap()).await.is_err());
}

pub async fn an_injected_error_reaches_the_caller(scene: Scene) {
    scene.call(malloc("Malloc0", 16)).await;
    scene.call(call("bdev_error_create", json!({"base_name": "Malloc0"}))).await;
    let (_bdev, device) = scene.through_module(scene.open("EE_Malloc0").await).await;
    assert!(device.info().volatile);
    let inject = |kind: &str| {
        let params =
            json!({"name": "EE_Malloc0", "io_type": kind, "error_type": "failure", "num": 1});
        scene.call(call("bdev_error_inject_error", params))
    };
    // Only the first of its pieces fails.
    let data = [pattern(&*device, 3 << 20, 4).freeze()];
    inject("write").await;
    assert!(device.write(0, &data).await.is_err());
    device.write(0, &data).await.unwrap();
    inject("flush").await;
    assert!(device.flush().await.is_err());
    device.flush().await.unwrap();
}

pub async fn foreign_memory_can_be_registered(scene: Scene) {
    let device = scene.malloc().await;
    let data = pattern(&*device, 8192, 5).freeze();
    device.write(0, std::slice::from_ref(&data)).await.unwrap();

    let memory = bdev::allocate(8192).unwrap();
    let address = memory.as_ptr().addr();
    let registration = device.register(address, 8192, false).unwrap();
    assert!(device.register(address, 8192, false).is_none(), "SPDK does not know of it");
    let memory = device.read(0, memory).await.unwrap();
    assert!(*memory == *data);
    drop(registration);
    assert!(device.register(address, 8192, false).is_some(), "SPDK still knows of it");
    assert!(device.register(address + 1, 4096, false).is_none());
}

pub async fn a_claim_keeps_other_writers_out(scene: Scene) {
    let device = scene.malloc().await;
    let refusal = scene.csd.claim(&scene.app, "Malloc0").await.err().unwrap();
    assert!(refusal.to_string().contains("in use by a module (csd)"), "{refusal}");
    assert!(scene.try_call(passthru("Over", "Malloc0")).await.is_err());

    // A transfer outlives its device, and the claim ends with it.
    let write = device.write(0, &[pattern(&*device, 4096, 6).freeze()]);
    drop(device);
    write.await.unwrap();
    scene.open("Malloc0").await;
}
