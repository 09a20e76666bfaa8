//! Choosing the instruction set at run time. A kernel's inner loop is plain code that the compiler
//! vectorises, once for each set.
#![allow(unsafe_code)]

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Isa(Level);

#[derive(Clone, Copy, Debug)]
enum Level {
    /// What the build's target guarantees: SSE2 on x86-64, and NEON on AArch64.
    Baseline,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Isa {
    /// From the narrowest to the widest.
    pub fn all() -> impl Iterator<Item = Isa> {
        let levels = [
            (Level::Baseline, true),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (
                Level::Avx512,
                is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vl"),
            ),
        ];
        levels.into_iter().filter(|&(_, present)| present).map(|(level, _)| Isa(level))
    }

    pub fn best() -> Isa {
        Isa::all().last().unwrap_or(Isa(Level::Baseline))
    }

    /// Runs `work` as compiled for this set. It and all that it calls must be `#[inline(always)]`.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        match self.0 {
            Level::Baseline => work(),
            // SAFETY: `all` makes this level only if the processor has the feature.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(work) },
            // SAFETY: `all` makes this level only if the processor has the features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(work) },
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn avx2<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512vl")]
fn avx512<T>(work: impl FnOnce() -> T) -> T {
    work()
}
