//! TOML for `state_dir`, with a version, and the CRC-32 of all other lines as its first.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
const NOTICE: &str = "# Written by axisgate. Any change voids it.";

#[derive(Deserialize)]
struct Head {
    version: u32,
}

pub fn seal(body: &str) -> String {
    format!("checksum = {:#010x}\n{body}", CRC.checksum(body.as_bytes()))
}

/// The document has its own `version`.
pub fn write(document: &impl Serialize) -> String {
    // With no version, a text that could not be made is taken for damaged.
    seal(&format!("{NOTICE}\n{}", toml::to_string(document).unwrap_or_default()))
}

/// Adds top-level keys to a sealed text, and seals it again.
pub fn prepend(lines: &str, text: &str) -> String {
    let body = text.split_once('\n').map_or("", |(_, body)| body);
    seal(&body.replacen('\n', &format!("\n{lines}"), 1))
}

/// An error's words follow the file's name.
pub fn parse<T: DeserializeOwned>(bytes: &[u8], known_versions: RangeInclusive<u32>) -> Result<T, String> {
    let damaged = || "is damaged, cut off or empty".to_owned();
    let text = str::from_utf8(bytes).map_err(|_| damaged())?;
    let (_, body) = text.split_once('\n').filter(|(_, body)| seal(body) == text).ok_or_else(damaged)?;
    let Head { version } = toml::from_str(body).map_err(|_| damaged())?;
    if !known_versions.contains(&version) {
        return Err(format!("has the format {version}, and this release reads {}", known_versions.end()));
    }
    toml::from_str(body).map_err(|_| damaged())
}
