//! The count, exact sum, minimum and maximum of unsigned integers.

use protocol::query::{Finding, Problem, Totals};

use super::isa::Isa;
use super::records::Records;
use super::{Kernel, Needs};
use crate::query::findings::{Findings, Sink};

pub struct Sum {
    size: u32,
    isa: Isa,
    records: Records,
    file: Totals,
    all: Totals,
}

impl Sum {
    pub fn new(bits: u32, isa: Isa) -> Sum {
        let size = bits / 8;
        Sum {
            size,
            isa,
            records: Records::new(size as usize),
            file: Totals::NONE,
            all: Totals::NONE,
        }
    }
}

/// Those of whole integers, fewer than 2³², so that no lane overflows.
fn totals(isa: Isa, size: u32, bytes: &[u8]) -> Totals {
    match size {
        _ if bytes.is_empty() => Totals::NONE,
        4 => isa.run(
            #[inline(always)]
            || narrow(bytes.as_chunks().0),
        ),
        _ => isa.run(
            #[inline(always)]
            || wide(bytes.as_chunks().0),
        ),
    }
}

#[inline(always)]
fn narrow(integers: &[[u8; 4]]) -> Totals {
    let (mut sum, mut min, mut max) = (0u64, u32::MAX, 0);
    for &bytes in integers {
        let value = u32::from_le_bytes(bytes);
        (sum, min, max) = (sum.wrapping_add(value.into()), min.min(value), max.max(value));
    }
    Totals { count: integers.len() as u128, sum: sum.into(), min: min.into(), max: max.into() }
}

#[inline(always)]
fn wide(integers: &[[u8; 8]]) -> Totals {
    let (mut wrapped, mut high, mut min, mut max) = (0u64, 0u64, u64::MAX, 0);
    for &bytes in integers {
        let value = u64::from_le_bytes(bytes);
        (wrapped, high) = (wrapped.wrapping_add(value), high.wrapping_add(value >> 32));
        (min, max) = (min.min(value), max.max(value));
    }
    let low = wrapped.wrapping_sub(high << 32);
    let sum = (u128::from(high) << 32) + u128::from(low);
    Totals { count: integers.len() as u128, sum, min, max }
}

impl Kernel for Sum {
    fn needs(&self) -> Needs {
        Needs::default()
    }

    fn begin(&mut self, len: u64) -> Result<(), Problem> {
        self.file = Totals::NONE;
        self.records
            .begin(len)
            .then_some(())
            .ok_or(Problem::PartialInteger { len, size: self.size })
    }

    fn data(&mut self, bytes: &[u8], _: &mut Sink<'_>) {
        self.records.data(bytes, |whole| self.file.add(totals(self.isa, self.size, whole)));
    }

    fn zeros(&mut self, count: u64, _: &mut Sink<'_>) -> u64 {
        let zeros =
            self.records.zeros(count, |whole| self.file.add(totals(self.isa, self.size, whole)));
        if zeros > 0 {
            self.file.add(Totals { count: zeros.into(), sum: 0, min: 0, max: 0 });
        }
        count
    }

    fn end(&mut self, _: &mut Sink<'_>) {
        self.all.add(self.file);
    }

    fn finish(&mut self, findings: &mut Findings) -> bool {
        findings.push(Finding::Sum(self.all));
        true
    }
}
