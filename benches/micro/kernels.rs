//! Each query kernel over one file of 1 MiB, in the slices that the drive gives it.

use criterion::{Criterion, Throughput};
use protocol::query::{Job, Report};

use crate::query::findings::{Findings, Path, Sink};
use crate::query::kernel::for_job;

const LEN: usize = 1 << 20;

pub fn bench(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    let letter = |at: usize| if at % 80 == 79 { b'\n' } else { random.lowercase() as u8 };
    let text: Vec<u8> = (0..LEN).map(letter).collect();
    let floats: Vec<u8> = (0..LEN / 4).flat_map(|_| random.f32().to_le_bytes()).collect();
    let grep = |pattern, literal, ignore_case| Job::Grep {
        pattern,
        literal,
        ignore_case,
        report: Report::Counts,
    };
    let jobs = [
        ("grep literal", grep(b"time", true, false), &text),
        ("grep without case", grep(b"time", true, true), &text),
        ("grep regex", grep(b"t[a-m]+e(d|s)$", false, false), &text),
        ("sum 32", Job::Sum { bits: 32 }, &floats),
        ("sum 64", Job::Sum { bits: 64 }, &floats),
        ("knn 128", Job::Knn { vector: &floats[..4 * 128], k: 10 }, &floats),
    ];
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Bytes(LEN as u64));
    for (name, job, file) in jobs {
        let mut kernel = for_job(&job.encode().expect("it is short")).expect("it is valid");
        let mut scan = || {
            let mut findings = Findings::default();
            let sink =
                &mut Sink { findings: &mut findings, path: Path { prefix: b"", name: b"f" } };
            kernel.begin(LEN as u64).expect("the file suits the job");
            file.chunks(kernel.slice()).for_each(|slice| kernel.data(slice, sink));
            kernel.end(sink);
            findings
        };
        group.bench_function(name, |bencher| bencher.iter(&mut scan));
    }
}
