//! The one kind of thing that both sides read and write at once.

use std::sync::atomic::{self, AtomicU32, Ordering};

/// An atomic 32-bit word. The rings and the doorbell are generic over it so that a model checker
/// runs the very code that the two processes run.
pub trait Word {
    /// As [`AtomicU32::load`].
    fn load(&self, order: Ordering) -> u32;
    /// As [`AtomicU32::store`].
    fn store(&self, value: u32, order: Ordering);
    /// As [`AtomicU32::swap`].
    fn swap(&self, value: u32, order: Ordering) -> u32;
    /// As [`AtomicU32::fetch_or`].
    fn fetch_or(&self, bits: u32, order: Ordering) -> u32;
    /// A sequentially consistent fence. If two sides each store, fence and then load the other's
    /// word, at least one sees the other's store; every wake-up here rests on that.
    fn fence();
}

macro_rules! impl_word {
    ($atomic:ty, $fence:path) => {
        impl Word for $atomic {
            #[inline]
            fn load(&self, order: Ordering) -> u32 {
                self.load(order)
            }

            #[inline]
            fn store(&self, value: u32, order: Ordering) {
                self.store(value, order);
            }

            #[inline]
            fn swap(&self, value: u32, order: Ordering) -> u32 {
                self.swap(value, order)
            }

            #[inline]
            fn fetch_or(&self, bits: u32, order: Ordering) -> u32 {
                self.fetch_or(bits, order)
            }

            #[inline]
            fn fence() {
                $fence(Ordering::SeqCst);
            }
        }
    };
}

impl_word!(AtomicU32, atomic::fence);
#[cfg(test)]
impl_word!(loom::sync::atomic::AtomicU32, loom::sync::atomic::fence);

/// A word with two cache lines to itself, since processors fetch lines in pairs.
#[derive(Default, zerocopy::FromBytes)]
#[repr(C, align(128))]
pub(super) struct Alone<W>(pub W);
