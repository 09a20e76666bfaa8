//! A kernel's findings depend neither on where its input is cut nor on the instruction set.

use fastrand::Rng;
use protocol::query::{Finding, Report};

use super::*;
use crate::query::findings::Path;

/// Feeds `file` in pieces of up to `longest` bytes, and pieces that are all zeros as a hole. If that
/// takes several pieces, the kernel is parked now and then.
fn findings(job: Job<'_>, isa: Isa, file: &[u8], longest: usize, random: &mut Rng) -> Vec<u8> {
    let (mut kernel, mut findings) = (build(job, isa).unwrap(), Findings::default());
    let sink = &mut Sink { findings: &mut findings, path: Path { prefix: b"d/", name: b"f" } };
    while !kernel.prepare().unwrap() {}
    // One that is abandoned leaves no trace.
    kernel.begin(1 << 40).into_iter().for_each(|()| kernel.data(b"\xff\xfe\x01\xd8\x07", sink));
    kernel.begin(file.len() as u64).unwrap();
    let (mut offset, mut parkings) = (0, if longest < file.len() { 3 } else { 0 });
    loop {
        let rest = &file[offset..];
        let zeros = rest.iter().take_while(|&&byte| byte == 0).count();
        if zeros > 0 && longest < file.len() {
            offset += kernel.zeros(zeros as u64, sink) as usize;
        } else if !rest.is_empty() {
            let len = if longest < file.len() { random.usize(1..=longest) } else { longest };
            kernel.data(&rest[..len.min(rest.len())], sink);
            offset += len.min(rest.len());
        }
        if offset == file.len() {
            kernel.end(sink);
        }
        offset = kernel.rewind().map_or(offset, |earlier| earlier as usize);
        if offset == file.len() {
            break;
        }
        if parkings > 0 && random.u32(..20) == 0 {
            parkings -= 1;
            kernel.park();
            offset = kernel.rewind().map_or(offset, |earlier| earlier as usize);
            while !kernel.prepare().unwrap() {}
        }
    }
    assert!(kernel.finish(&mut findings));
    with_whole_lines(&findings.reply.findings)
}

fn with_whole_lines(mut stream: &[u8]) -> Vec<u8> {
    let (mut whole, mut line) = (Vec::new(), Vec::new());
    while let Some((finding, len)) = Finding::decode(stream).unwrap() {
        match finding {
            Finding::LinePart { first: true, text } => line = text.to_vec(),
            Finding::LinePart { text, .. } => line.extend(text),
            Finding::LineEnd { number } => Finding::Line { number, text: &line }.encode(&mut whole),
            finding => finding.encode(&mut whole),
        }
        stream = &stream[len..];
    }
    whole
}

fn check(job: Job<'_>, file: &[u8], cuts: &[usize], random: &mut Rng) {
    let whole = findings(job, Isa::all().next().unwrap(), file, file.len(), random);
    for (isa, &longest) in Isa::all().flat_map(|isa| std::iter::repeat(isa).zip(cuts)) {
        assert!(findings(job, isa, file, longest, random) == whole, "{job:?}, {isa:?}, {longest}");
    }
}

#[test]
fn numbers_can_be_cut_anywhere() {
    for seed in 0..40 {
        let random = &mut Rng::with_seed(seed);
        let (dimension, scale) = (2 * random.usize(1..80), [1e-30, 1.0, 1e25][seed as usize % 3]);
        let mut numbers = |count| -> Vec<u8> {
            let number = |at| if at / 300 % 3 == 1 { 0.0 } else { (random.f32() - 0.5) * scale };
            (0..count).map(number).flat_map(f32::to_le_bytes).collect()
        };
        let (vector, file) = (numbers(dimension), numbers(dimension * 50));
        for job in
            [Job::Sum { bits: 32 }, Job::Sum { bits: 64 }, Job::Knn { vector: &vector, k: 5 }]
        {
            check(job, &file, &[7, 3000], random);
        }
    }
}

#[test]
fn text_can_be_cut_anywhere_in_any_encoding() {
    let patterns = ["ab", "^a.*😀$", r"\bb\b", r"\x00{3}a", r"^b(\x00\x00)*a", "\u{fffd}$"];
    for seed in 0..48 {
        let random = &mut Rng::with_seed(seed);
        let (hole, word) = ("\0".repeat(100_000 + random.usize(..2)), "a".repeat(70_000));
        let words = ["a", "b", " ", "\n", "\n", "\nb", "😀", "\0", &hole, &word];
        let choices = if seed % 4 == 0 { 10 } else { 8 };
        let text: String =
            (0..random.usize(..30)).map(|_| words[random.usize(..choices)]).collect();
        let marked = format!("\u{feff}{text}");
        let mut file = match seed % 3 {
            0 => text.into_bytes(),
            1 => marked.into_bytes(),
            _ => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        file.truncate(file.len().saturating_sub(random.usize(..2)));
        for pattern in patterns.map(str::as_bytes) {
            let report = [Report::Lines, Report::Counts][random.usize(..2)];
            let job = Job::Grep { pattern, literal: false, ignore_case: false, report };
            let whole = findings(job, Isa::best(), &file, file.len(), random);
            let longest = if file.len() > 1000 { 9000 } else { 3 };
            assert!(findings(job, Isa::best(), &file, longest, random) == whole, "{seed}: {job:?}");
        }
    }
}
