use std::collections::BTreeSet;

use super::*;
use crate::allocate;
use reactor::Reactor;

fn device(sector: Sector, seed: u64) -> (Reactor, SimDevice) {
    let reactor = Reactor::simulated();
    let device = SimDevice::new(reactor.handle(), &Disk::blank(1 << 20, sector), seed);
    (reactor, device)
}

fn filled(byte: u8) -> [Buf; 1] {
    let mut block = allocate(ALIGN).unwrap();
    block.fill(byte);
    [block.freeze()]
}

/// The first byte of each 512 in block 0.
fn sectors(disk: &Disk) -> [u8; 8] {
    std::array::from_fn(|nth| disk.block(0).map_or(0, |block| block[nth * 512]))
}

#[test]
fn only_a_flush_makes_a_write_survive_a_power_cut() {
    let (reactor, device) = device(Sector::Small, 1);
    reactor.block_on(device.write(0, &filled(1))).unwrap();
    reactor.block_on(device.flush()).unwrap();
    reactor.block_on(device.write(0, &filled(2))).unwrap();
    assert_eq!(sectors(&device.disk().power_cut(|_| Fate::Lost)), [1; 8]);
    assert_eq!(sectors(&device.disk().power_cut(|_| Fate::Kept)), [2; 8]);

    let killed = device.disk().kill(|_| Fate::Lost);
    let successor = SimDevice::new(reactor.handle(), &killed, 2);
    assert_eq!(reactor.block_on(successor.read(0, allocate(ALIGN).unwrap())).unwrap()[0], 2);
    assert_eq!(sectors(&successor.disk().power_cut(|_| Fate::Lost)), [1; 8]);
}

#[test]
fn a_flush_does_not_cover_a_write_in_flight() {
    for seed in 0..50 {
        let (reactor, device) = device(Sector::Small, seed);
        let mut write = device.write(0, &filled(1));
        let completed = write.try_take().is_some();
        reactor.block_on(device.flush()).unwrap();
        assert_eq!(sectors(&device.disk().power_cut(|_| Fate::Lost)), [u8::from(completed); 8]);
    }
}

#[test]
fn writes_tear_at_sectors() {
    let outcomes = |sector| {
        let (_reactor, device) = device(sector, 1);
        drop(device.write(0, &filled(1)));
        let torn = (0..100).map(|seed| sectors(&device.disk().power_cut(|_| Fate::Torn(seed))));
        torn.collect::<BTreeSet<_>>()
    };
    assert_eq!(outcomes(Sector::Large), BTreeSet::from([[0; 8], [1; 8]]));
    assert!(outcomes(Sector::Small).len() > 20);
}

#[test]
fn the_seed_decides_the_order_of_completions() {
    let last_to_finish = |seed| {
        let (reactor, device) = device(Sector::Large, seed);
        let writes = [1, 2, 3].map(|byte| device.write(0, &filled(byte)));
        writes.into_iter().for_each(|write| reactor.block_on(write).unwrap());
        reactor.block_on(device.read(0, allocate(ALIGN).unwrap())).unwrap()[0]
    };
    let runs = [(); 2].map(|()| (0..50).map(last_to_finish).collect::<Vec<_>>());
    assert_eq!(runs[0], runs[1]);
    assert_eq!(BTreeSet::from_iter(&runs[0]).len(), 3);
}

#[test]
fn a_failed_flush_may_drop_a_write_for_good() {
    let survives = |seed| {
        let (reactor, device) = device(Sector::Large, seed);
        reactor.block_on(device.write(0, &filled(1))).unwrap();
        let mut first = true;
        device.fail_when(move |_| std::mem::take(&mut first));
        assert!(reactor.block_on(device.flush()).is_err());
        reactor.block_on(device.flush()).unwrap();
        sectors(&device.disk().power_cut(|_| Fate::Kept)) == [1; 8]
    };
    assert_eq!((0..50).map(survives).collect::<BTreeSet<_>>().len(), 2);
}

#[test]
fn a_flipped_bit_stays_in_its_own_copy() {
    let (reactor, device) = device(Sector::Large, 1);
    reactor.block_on(device.write(0, &filled(1))).unwrap();
    let sound = device.disk().power_cut(|_| Fate::Kept);
    let mut damaged = sound.clone();
    damaged.flip_bit(0, 512 * 8 + 1);
    assert_eq!((sectors(&sound), sectors(&damaged)), ([1; 8], [1, 3, 1, 1, 1, 1, 1, 1]));
}
