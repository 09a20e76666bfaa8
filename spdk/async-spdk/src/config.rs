//! SPDK's JSON configuration, read ahead of SPDK to see what the application will need.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use json_comments::CommentSettings;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Far more than any configuration; it stops a disk image given by mistake.
const MAX_BYTES: u64 = 16 << 20;

/// The JSON-RPC calls that set an application up, as `save_config` writes them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(expecting = "an object with a list of \"subsystems\"")]
pub struct Config {
    subsystems: Vec<Subsystem>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "an object with a \"subsystem\" and its \"config\"")]
struct Subsystem {
    subsystem: String,
    config: Option<Vec<Call>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "an object with a \"method\" and its \"params\"")]
pub(crate) struct Call {
    pub method: String,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    params: Map<String, Value>,
}

impl Config {
    /// Reads a file in UTF-8 or UTF-16. As for SPDK, it may have comments.
    pub fn read(path: &Path) -> io::Result<Config> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(invalid("it is too large to be a JSON configuration".into()));
        }
        Config::parse(&decode(&bytes)?)
    }

    /// Parses the text of a configuration.
    pub fn parse(text: &str) -> io::Result<Config> {
        if text.trim().is_empty() {
            return Err(invalid("it is empty".into()));
        }
        let mut json = Vec::new();
        // This fails only on a string or comment left open, which the parser describes better.
        if CommentSettings::c_style()
            .strip_comments(text.as_bytes())
            .read_to_end(&mut json)
            .is_err()
        {
            json = text.into();
        }
        // Comments became spaces; with their line breaks back, errors name the right line.
        json.iter_mut()
            .zip(text.bytes())
            .filter(|(_, was)| *was == b'\n')
            .for_each(|(now, was)| *now = was);
        serde_json::from_slice(&json).map_err(|error| {
            let expected = if error.is_data() { "an SPDK configuration" } else { "valid JSON" };
            invalid(format!("it is not {expected}: {error}"))
        })
    }

    /// Adds a call after all the others. `params` is an object.
    pub fn push(&mut self, method: &str, params: Value) {
        // SPDK runs a call whichever subsystem it stands under.
        let config = Some(vec![Call::new(method, params)]);
        self.subsystems.push(Subsystem { subsystem: "bdev".into(), config });
    }

    /// The parameters of each call of `method`.
    pub fn params(&self, method: &str) -> impl Iterator<Item = Value> {
        let calls = self.calls().filter(move |call| call.method == method);
        calls.map(|call| call.params.clone().into())
    }

    /// Takes out the calls that are `wanted`, which is given each one's method and parameters.
    pub fn extract(&mut self, wanted: impl Fn(&str, &Map<String, Value>) -> bool) -> Config {
        let mut extracted = Config::default();
        for Subsystem { subsystem, config } in &mut self.subsystems {
            let calls = config
                .iter_mut()
                .flat_map(|calls| calls.extract_if(.., |call| wanted(&call.method, &call.params)));
            let config = Some(calls.collect());
            extracted.subsystems.push(Subsystem { subsystem: subsystem.clone(), config });
        }
        extracted
    }

    /// Adds the calls of `later` after all the others.
    pub fn append(&mut self, later: Config) {
        self.subsystems.extend(later.subsystems);
    }

    /// Whether it has no calls.
    pub fn is_empty(&self) -> bool {
        self.calls().next().is_none()
    }

    /// Whether a call creates a bdev and names it `name`.
    pub fn creates(&self, name: &str) -> bool {
        let mut calls = self.calls().filter(|call| call.method.ends_with("_create"));
        calls.any(|call| call.params.get("name").is_some_and(|given| given == name))
    }

    pub(crate) fn calls_by_subsystem(&self) -> impl Iterator<Item = (&str, &Call)> {
        self.subsystems.iter().flat_map(|Subsystem { subsystem, config }| {
            config.iter().flatten().map(move |call| (&**subsystem, call))
        })
    }

    fn calls(&self) -> impl Iterator<Item = &Call> {
        self.subsystems.iter().flat_map(|subsystem| subsystem.config.iter().flatten())
    }

    /// The last value that a call of `method` gives the parameter `name`.
    pub(crate) fn number(&self, method: &str, name: &str) -> Option<u64> {
        let calls = self.calls().filter(|call| call.method == method);
        calls.filter_map(|call| call.number(name)).last()
    }

    /// The memory that malloc bdevs will take.
    pub(crate) fn malloc_bytes(&self) -> u64 {
        let disks = self.calls().filter(|call| call.method == "bdev_malloc_create");
        disks.fold(0, |sum, disk| {
            let [blocks, data, metadata] =
                ["num_blocks", "block_size", "md_size"].map(|name| disk.number(name).unwrap_or(0));
            sum.saturating_add(blocks.saturating_mul(data.saturating_add(metadata)))
        })
    }

    /// Whether it sets up an NVMe-oF target.
    pub(crate) fn has_target(&self) -> bool {
        self.calls().any(|call| call.method == "nvmf_create_transport")
    }

    /// Whether it drives a device on the PCI bus.
    pub(crate) fn uses_pci(&self) -> bool {
        self.calls().any(|call| {
            let transport = call.params.get("trtype").and_then(Value::as_str).unwrap_or("");
            let enables = call.params.get("enable") == Some(&Value::Bool(true));
            ["pcie", "pci"].iter().any(|name| transport.eq_ignore_ascii_case(name))
                || call.method == "vmd_enable"
                || call.method.ends_with("_scan_accel_module")
                || (call.method.ends_with("_set_hotplug") && enables)
        })
    }
}

impl Call {
    pub fn new(method: &str, params: Value) -> Call {
        let params = if let Value::Object(params) = params { params } else { Map::new() };
        Call { method: method.into(), params }
    }

    fn number(&self, name: &str) -> Option<u64> {
        // SPDK takes 1e6 and 4096.0 for integers.
        let value = self.params.get(name)?;
        value.as_u64().or(value.as_f64().map(|number| number as u64))
    }
}

/// A configuration starts with an ASCII character, so even unmarked UTF-16 is unambiguous.
fn decode(bytes: &[u8]) -> io::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => None,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.into()).ok(),
    };
    let text = text.ok_or_else(|| invalid("it is not text in UTF-8 or UTF-16".into()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

fn invalid(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = r#"{"subsystems": [{"subsystem": "sock", "config": null},
        /* Two disks,
           one with metadata. */
        {"subsystem": "bdev", "config": [ // "é"
        {"method": "bdev_malloc_create", "params": {"num_blocks": 1e1, "block_size": 512}},
        {"method": "bdev_malloc_create",
         "params": {"name": "é//", "num_blocks": 2, "block_size": 4096, "md_size": 8}},
        {"method": "bdev_nvme_set_hotplug", "params": {"enable": false}}]}]}"#;

    #[test]
    fn needs_are_read_from_the_calls() {
        let config = Config::parse(TEXT).unwrap();
        assert_eq!(config.malloc_bytes(), 10 * 512 + 2 * 4104);
        assert!(!config.uses_pci() && !config.has_target());
        assert!(Config::parse(&TEXT.replace("false", "true")).unwrap().uses_pci());
        let attach = TEXT.replace(r#""enable": false"#, r#""trtype": "PCIe""#);
        assert!(Config::parse(&attach).unwrap().uses_pci());
    }

    #[test]
    fn usual_encodings_give_the_same_configuration() {
        let expected = Config::parse(TEXT).unwrap();
        for text in [TEXT.to_owned(), format!("\u{feff}{}", TEXT.replace('\n', "\r\n"))] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(Config::parse(&decode(&bytes).unwrap()).unwrap(), expected);
            }
        }
        for bytes in [&b"{\"caf\xe9\"}"[..], b"\xff\xfe\0\0{\0\0\0", b"\xff\xfe{"] {
            assert!(decode(bytes).unwrap_err().to_string().contains("UTF-8"));
        }
    }

    #[test]
    fn mistakes_are_named_with_their_line() {
        let problem = |text: &str| Config::parse(text).unwrap_err().to_string();
        assert!(problem(&TEXT.replace("false}", "false,}")).contains("trailing comma at line 8"));
        assert!(problem(&TEXT.replace("params", "param")).contains("unknown field `param`"));
        assert!(problem("{}").contains("missing field `subsystems`"));
        assert!(problem("{\"subsystems").contains("not valid JSON"));
        assert!(problem(" \n").contains("empty"));
    }
}
