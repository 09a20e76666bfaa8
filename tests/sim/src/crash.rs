//! The ways in which a machine can die with writes unflushed.

use bdev::sim::{Disk, Fate};
use fastrand::Rng;

/// Up to this many unflushed writes, every subset is a candidate.
const EXHAUSTIVE: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Crash {
    /// Each unflushed write has this fate.
    PowerCut(Vec<Fate>),
    /// The process dies. The cache lives on, for a later power cut to empty.
    Kill(Vec<Fate>),
}

impl Crash {
    pub fn of(&self, disk: &Disk) -> Disk {
        match self {
            Crash::PowerCut(fates) => disk.power_cut(|nth| fates[nth]),
            Crash::Kill(fates) => disk.kill(|nth| fates[nth]),
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Crash::Kill(_) => "kills",
            Crash::PowerCut(fates) if fates.iter().any(|fate| matches!(fate, Fate::Torn(_))) => {
                "power cuts that tear"
            }
            Crash::PowerCut(_) => "power cuts that keep or lose whole writes",
        }
    }

    pub fn any(disk: &Disk, rng: &mut Rng) -> Crash {
        let (count, shape) = (disk.unflushed(), rng.u8(..8));
        let odd = rng.usize(..count.max(1));
        let fates = (0..count).map(|nth| {
            let torn = Fate::Torn(rng.u64(..));
            match shape {
                0 => Fate::Lost,
                1 if nth == odd => Fate::Lost,
                2 if nth == odd => torn,
                1 | 2 => Fate::Kept,
                3 if nth == odd => Fate::Kept,
                3 => Fate::Lost,
                _ => [Fate::Kept, Fate::Kept, Fate::Lost, torn][rng.usize(..4)],
            }
        });
        let fates = fates.collect();
        if shape == 7 { Crash::Kill(fates) } else { Crash::PowerCut(fates) }
    }

    /// At most `most` crashes, drawn from: a kill, each write torn alone, and the subsets.
    pub fn several(disk: &Disk, most: usize, rng: &mut Rng) -> Vec<Crash> {
        let count = disk.unflushed();
        if count > EXHAUSTIVE {
            return (0..most.min(4 * count)).map(|_| Crash::any(disk, rng)).collect();
        }
        let kept_but =
            |odd, fate| (0..count).map(move |nth| if nth == odd { fate } else { Fate::Kept });
        let subset =
            |bits: usize| (0..count).map(move |nth| [Fate::Lost, Fate::Kept][bits >> nth & 1]);
        let subsets = (0..1 << count).map(|bits| subset(bits).collect());
        let torn = (0..count).map(|odd| kept_but(odd, Fate::Torn(rng.u64(..))).collect());
        let mut crashes: Vec<_> = subsets.chain(torn).map(Crash::PowerCut).collect();
        crashes.extend((count > 0).then(|| Crash::Kill(vec![Fate::Kept; count])));
        rng.shuffle(&mut crashes);
        crashes.truncate(most);
        crashes
    }
}
