//! Parsers of the sizes, rates and times that people type.

use std::num::NonZeroU64;
use std::time::Duration;

use indicatif::HumanBytes;

/// The most digits after the point that count; more could not change a byte.
const MAX_FRACTION_DIGITS: usize = 18;

/// Parses `4096`, `512M`, `1g`, `1 GiB` or `1.5GB`. As in coreutils, `G` and `GiB` are powers of
/// 1024 and `GB` is a power of 1000. A fraction of a byte is dropped.
pub fn size(text: &str) -> Result<u64, String> {
    let malformed = || "not a size; write it like 4096, 512M, 1 GiB or 1.5GB".to_owned();
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let unit = unit_bytes(&unit.trim_start().to_ascii_lowercase()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || whole.len() + fraction.len() == 0 {
        return Err(malformed());
    }
    let fraction = &fraction[..fraction.len().min(MAX_FRACTION_DIGITS)];
    let scaled = format!("{whole}{fraction}").parse::<u128>().ok();
    let bytes = scaled.and_then(|scaled| scaled.checked_mul(unit));
    let bytes = bytes.map(|bytes| bytes / 10u128.pow(fraction.len() as u32));
    let bytes = bytes.and_then(|bytes| i64::try_from(bytes).ok());
    bytes.map(i64::unsigned_abs).ok_or_else(|| "too large; a size must be below 8 EiB".to_owned())
}

fn unit_bytes(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let base: u128 = match suffix {
        "" | "i" | "ib" => 1024,
        "b" => 1000,
        _ => return None,
    };
    Some(base.pow("kmgtpe".find(prefix)? as u32 + 1))
}

/// A parser of a size of `least` bytes or more.
pub fn at_least(least: u64) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| match size(text)? {
        bytes if bytes < least => Err(format!("too small; give {} or more", HumanBytes(least))),
        bytes => usize::try_from(bytes).map_err(|_| "too large for this machine".into()),
    }
}

/// Parses a size that stands for bytes a second, and may end in `/s`.
pub fn bandwidth(text: &str) -> Result<NonZeroU64, String> {
    let bytes = NonZeroU64::new(size(text.strip_suffix("/s").unwrap_or(text))?);
    bytes.filter(|bytes| bytes.get() >= 1 << 20).ok_or_else(|| "too small; give 1M or more".into())
}

/// A parser of a number of seconds from `least` to `most`, which may end in `s`.
pub fn seconds(least: f64, most: f64) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let seconds = text.trim().trim_end_matches('s').trim_end().parse().ok();
        let seconds = seconds.filter(|seconds| (least..=most).contains(seconds));
        seconds
            .map(Duration::from_secs_f64)
            .ok_or(format!("give a number of seconds from {least} to {most}"))
    }
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn reads_the_usual_spellings() {
        for (text, bytes) in [
            ("4096", 4096),
            ("4096B", 4096),
            ("512M", 512 << 20),
            ("512Mi", 512 << 20),
            ("1g", 1 << 30),
            (" 1 GiB ", 1 << 30),
            ("1.5GB", 1_500_000_000),
            ("1.5G", 3 << 29),
            (".5k", 512),
            ("0.1k", 102),
            ("2tb", 2_000_000_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn refuses_everything_else() {
        for text in ["", ".", "G", "-1", "1.2.3", "1 X", "1GG", "1e3", "1,5G", "1é", "1 G B"] {
            assert!(size(text).unwrap_err().starts_with("not a size"), "{text}");
        }
        for text in ["8E", "18446744073709551616", &"9".repeat(60)] {
            assert!(size(text).unwrap_err().starts_with("too large"), "{text}");
        }
    }
}
