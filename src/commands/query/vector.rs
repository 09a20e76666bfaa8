//! Reading a query vector as people save it.

use std::io::{self, ErrorKind};

/// Reads a vector from the contents of a file: numbers as text, or raw little-endian `f32`s.
///
/// Text is UTF-8, UTF-16 or UTF-32. Commas, semicolons, spaces and line ends part the numbers, which
/// may be quoted or in brackets, as in a JSON array. `# ` starts a comment. Between semicolons a
/// comma is a decimal mark. Anything else, and a number that is not finite, is an error that names it.
pub fn parse_vector(contents: &[u8]) -> io::Result<Vec<f32>> {
    let vector = decode(contents).map_or_else(|| raw(contents), |text| numbers(&text));
    let vector = vector.and_then(|vector| match vector.is_empty() {
        true => Err("it holds no numbers".to_owned()),
        false => Ok(vector),
    });
    vector.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))
}

/// The contents as text, if that is what they are.
fn decode(contents: &[u8]) -> Option<String> {
    let is_text = |text: &String| {
        let is_usual =
            |c: &char| c.is_ascii_digit() || c.is_whitespace() || ".,;-+e[]".contains(*c);
        let is_mangled =
            text.contains(char::REPLACEMENT_CHARACTER) || text.len() > 2 * text.chars().count();
        !text.chars().any(|c| c.is_control() && !c.is_whitespace() && c != '\x1a')
            && (!is_mangled || 3 * text.chars().filter(is_usual).count() > 2 * text.chars().count())
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = contents.as_chunks() else { return None };
        String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit))).ok()
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let (units, []) = contents.as_chunks() else { return None };
        // Without the mark, round numbers such as 2 and 8 would pass for letters.
        units.first().filter(|&&first| unit(first) == 0xfeff)?;
        units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect::<Option<String>>()
    };
    // Most pairs of bytes are some character, so wide text needs its mark, or nothing but ASCII.
    let wide = [
        utf32(u32::from_le_bytes),
        utf32(u32::from_be_bytes),
        utf16(u16::from_le_bytes),
        utf16(u16::from_be_bytes),
    ];
    let wide =
        wide.into_iter().flatten().filter(|text| text.starts_with('\u{feff}') || text.is_ascii());
    wide.chain([String::from_utf8_lossy(contents).into_owned()]).find(is_text)
}

fn raw(contents: &[u8]) -> Result<Vec<f32>, String> {
    let packed: [(&[u8], _); 3] = [
        (b"\x93NUMPY", "a NumPy file"),
        (b"PK\x03\x04", "a ZIP archive"),
        (b"\x1f\x8b\x08", "compressed"),
    ];
    if let Some((_, what)) = packed.iter().find(|(magic, _)| contents.starts_with(magic)) {
        return Err(format!("it is {what}; save the numbers as text, or as raw f32"));
    }
    let (numbers, []) = contents.as_chunks() else {
        return Err(format!(
            "it is not text, and as raw f32 its {} bytes end in a partial number; save it as one or the other",
            contents.len()
        ));
    };
    let vector: Vec<f32> = numbers.iter().copied().map(f32::from_le_bytes).collect();
    match vector.iter().position(|number| !number.is_finite()) {
        Some(at) => Err(format!("number {} is {}; give finite numbers", at + 1, vector[at])),
        None => Ok(vector),
    }
}

fn numbers(text: &str) -> Result<Vec<f32>, String> {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{2212}', "-");
    let lines: Vec<&str> = text.split('\n').map(without_comment).collect();
    let whole = lines.join("\n");
    check_is_clear(&whole)?;
    let (separator, mut vector) = (if whole.contains(';') { ';' } else { ',' }, Vec::new());
    for (number, line) in (1..).zip(lines) {
        let line = line.trim_end_matches(|c| is_padding(c) || c == separator);
        for field in line.split(separator).filter(|_| !line.is_empty()) {
            let words: Vec<_> = field.split(is_padding).filter(|word| !word.is_empty()).collect();
            if words.is_empty() {
                return Err(format!(
                    "line {number}: number {} is missing; fill it in",
                    vector.len() + 1
                ));
            }
            if words.len() > 1 && separator == ';' {
                return Err(format!("line {number}: {}", one_or_two(field)));
            }
            for word in words {
                vector.push(parse(word).map_err(|cause| format!("line {number}: {cause}"))?);
            }
        }
    }
    Ok(vector)
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || "[](){}\"'".contains(c)
}

/// A spreadsheet's `#N/A` is no comment, and its `sep=;` is one.
fn without_comment(line: &str) -> &str {
    let is_comment = line.starts_with("sep=") || line.trim() == "#";
    line.split("# ").next().filter(|_| !is_comment).unwrap_or_default()
}

/// Refuses text that could stand for more than one vector.
fn check_is_clear(text: &str) -> Result<(), String> {
    if text.split_once(']').is_some_and(|(_, rest)| rest.contains('[')) {
        return Err("it holds several vectors; give one".into());
    }
    let inside = text.trim().strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    if inside.unwrap_or(text).contains(['(', ')']) {
        return Err("it has numbers in parentheses; write a negative one with a minus".into());
    }
    let is_pair = |word: &&str| word.trim_matches(',').contains(',');
    let words =
        || text.split(is_padding).filter(|word| word.contains(|c: char| c.is_ascii_digit()));
    let may_have_decimal_commas = !text.contains(['.', '['])
        && words().count() > 1
        && words().all(|word| word.matches(',').count() <= 1);
    let quoted = text.split('"').skip(1).step_by(2).find(is_pair);
    let unclear = quoted.or_else(|| words().find(is_pair).filter(|_| may_have_decimal_commas));
    unclear.filter(|_| !text.contains(';')).map_or(Ok(()), |pair| Err(one_or_two(pair)))
}

fn one_or_two(text: &str) -> String {
    format!(
        "{text:.40} may be one number or two; use a decimal point, and no mark between thousands"
    )
}

fn parse(word: &str) -> Result<f32, String> {
    let shown: String = word.chars().take(40).collect();
    match word.replace(',', ".").parse::<f32>() {
        Ok(number) if number.is_finite() => Ok(number),
        Ok(number) if number.is_nan() => Err(format!("{shown:?} is a NaN; give finite numbers")),
        Ok(_) => Err(format!("{shown:?} is infinite as an f32; give finite numbers")),
        Err(_) => Err(format!(
            "{shown:?} is not a number; leave only the numbers, or put \"# \" before it"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VECTOR: [f32; 4] = [0.5, -1.25, 3.0, 1e-3];

    #[test]
    fn every_usual_form_gives_the_same_vector() {
        let texts = [
            "0.5,-1.25,3,1e-3",
            "0.5, -1.25, 3.0, 0.001,\n",
            " 0.5 -1.25\t+3 1E-3 ",
            "# saved today\r\n0.5\r\n-1.25\r\n\r\n3\r\n.001\r\n\x1a",
            "[\n  0.5,\n  -1.25,\n  3,\n  1e-3\n]\n",
            "[[ 0.5  \u{2212}1.25\n  3.  0.001]]",
            "\"0.5\",\"-1.25\",\"3\",\"0.001\",,\r,,,,\r",
            "sep=;\n0,5;-1,25;3;0,001",
        ];
        for text in texts {
            let marked = format!("\u{feff}{text}");
            let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for contents in [text.into(), marked.into_bytes(), little, big] {
                assert_eq!(parse_vector(&contents).unwrap(), VECTOR, "{text:?}");
            }
        }
        assert_eq!(parse_vector(b"1,2").unwrap(), [1.0, 2.0]);
        assert_eq!(parse_vector(b"[1,2,\n3,4]").unwrap(), [1.0, 2.0, 3.0, 4.0]);
    }

    #[test]
    fn raw_numbers_are_not_taken_for_text() {
        let mut random = 1u32;
        let mut next = || {
            random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (random >> 8) as f32 / (1 << 23) as f32 - 1.0
        };
        let drawn = (0..3000).map(|round| (0..3 + round % 20).map(|_| next()).collect());
        for vector in drawn.chain([VECTOR.to_vec(), vec![0.0; 8], vec![1.0], vec![2.0, 8.0]]) {
            let contents: Vec<u8> = vector.iter().flat_map(|number| number.to_le_bytes()).collect();
            assert_eq!(parse_vector(&contents).unwrap(), vector);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let cases: [(&[u8], &str); 15] = [
            (b"(1.5),2", "parentheses"),
            (b"0.5,\"1,300.5\"", "1,300.5 may be"),
            (b"0,5;1 300,5", "1 300,5 may be"),
            (b"0,5;1.300,5", "not a number"),
            (b"1.5,#N/A,2", "not a number"),
            (b"", "no numbers"),
            (b"1 2\n3 nan", "line 2: \"nan\" is a NaN"),
            (b"1e39", "infinite"),
            (b"x,y\n1.5,2", "line 1: \"x\" is not a number"),
            (b"1.5,,2", "number 2 is missing"),
            (b"0,5\n1,25\n", "0,5 may be one number or two"),
            (b"[[1,2],[3,4]]", "several vectors"),
            (b"\0\0\x80\x3f\0\0\xc0\x7f", "number 2 is NaN"),
            (b"\0\0\x80\x3f\0", "partial number"),
            (b"\x93NUMPY\x01\0", "NumPy"),
        ];
        for (contents, words) in cases {
            let error = parse_vector(contents).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}
