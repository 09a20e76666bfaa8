//! The text of a file, however an editor or a shell saved it.

/// Decodes UTF-8, UTF-16 or UTF-32, and ends every line with `\n`. What cannot be decoded becomes
/// U+FFFD, which does no harm in a comment.
pub fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the zeros round an ASCII first character tell the encoding.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS ends a file with Ctrl-Z, and joining files leaves their marks at the starts of lines.
    let text = text.trim_end_matches(['\x1a', '\0']).replace("\r\r\n", "\n").replace("\r\n", "\n");
    let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches('\u{feff}'));
    lines.collect::<Vec<_>>().join("\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let decode = |&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
    bytes.as_chunks().0.iter().map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_ordinary_way_of_saving_reads_the_same() {
        let text = "mount = \"/mnt/naïve\"\nmkfs = true\n";
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let saved = format!("{mark}{}", text.replace('\n', ending));
                let encodings: [Vec<u8>; 5] = [
                    saved.clone().into(),
                    saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    saved.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    saved.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                encodings.iter().for_each(|bytes| assert_eq!(decode(bytes), text, "{bytes:?}"));
            }
        }
    }
}
