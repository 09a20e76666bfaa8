//! Sizes as people type them.

/// The most digits after the point that count; more could not change a byte.
const MAX_FRACTION_DIGITS: usize = 18;

/// Parses `4096`, `512M`, `1g`, `1 GiB` or `1.5GB`. As in coreutils, `G` and `GiB` are powers of
/// 1024 and `GB` is a power of 1000. A fraction of a byte is dropped.
pub fn parse(text: &str) -> Result<u64, String> {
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

#[cfg(test)]
mod tests {
    use super::parse;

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
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn refuses_everything_else() {
        for text in ["", ".", "G", "-1", "1.2.3", "1 X", "1GG", "1e3", "1,5G", "1é", "1 G B"] {
            assert!(parse(text).unwrap_err().starts_with("not a size"), "{text}");
        }
        for text in ["8E", "18446744073709551616", &"9".repeat(60)] {
            assert!(parse(text).unwrap_err().starts_with("too large"), "{text}");
        }
    }
}
