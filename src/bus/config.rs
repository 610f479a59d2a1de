//! What the file says of one bus, and the timing that follows from it.

use std::{fmt, str::FromStr, time::Duration};

use super::{Medium, Timing};

/// A standard frame with eight data bytes has 44 + 64 bits (CAN 2.0 part A, 3.1.1), and 3 of intermission
/// follow. The other 14 are an estimate of its stuff bits, of which there are 0 to 24.
const CAN_FRAME_BITS: u32 = 125;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Serial(String),
    Tcp(String),
    SocketCan(String),
    Slcan(String),
}

impl Endpoint {
    /// Follows the statement that a drive does not answer. A converter in another mode drops each frame silently.
    pub const fn describe_required_mode(&self) -> &'static str {
        match self {
            Self::Tcp(_) => " (the device server must be in raw TCP mode, not Modbus-TCP-to-RTU or telnet)",
            _ => "",
        }
    }

    pub const FORMS: &str =
        "\"/dev/ttyUSB0\", \"tcp://host:port\", \"socketcan:can0\" or \"slcan:/dev/ttyACM0\"";

    pub const fn medium(&self) -> Medium {
        if self.is_can() { Medium::Can } else { Medium::Serial }
    }

    pub const fn is_can(&self) -> bool {
        matches!(self, Self::SocketCan(_) | Self::Slcan(_))
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_port = |address: &str| {
            address.rsplit_once(':').is_some_and(|(host, port)| {
                !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0)
            })
        };
        let is_path = |path: &str| path.contains('/') && !path.contains("://");
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match (scheme.to_lowercase().as_str(), rest.strip_prefix("//")) {
            ("tcp", Some(address)) if has_port(address) => Ok(Self::Tcp(address.to_owned())),
            // Linux's IFNAMSIZ is 16, with the closing zero.
            ("socketcan", None) if (1..16).contains(&rest.len()) => Ok(Self::SocketCan(rest.to_owned())),
            ("slcan", None) if is_path(rest) => Ok(Self::Slcan(rest.to_owned())),
            (other, _) if is_path(text) && !["tcp", "socketcan", "slcan"].contains(&other) => {
                Ok(Self::Serial(text.to_owned()))
            }
            _ => Err(format!("a port looks like {}", Self::FORMS)),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => f.write_str(path),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::SocketCan(interface) => write!(f, "socketcan:{interface}"),
            Self::Slcan(path) => write!(f, "slcan:{path}"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct BusConfig {
    pub name: String,
    pub endpoint: Endpoint,
    /// The bit rate, on CAN too.
    pub baud: u32,
    pub timeout: Duration,
    pub gap: Duration,
    pub echo: bool,
    pub rs485: bool,
    pub low_latency: bool,
    pub trace: bool,
    pub master_id: u16,
    pub axes: Vec<usize>,
}

impl BusConfig {
    pub fn new(name: &str, endpoint: Endpoint, baud: u32) -> Self {
        Self {
            name: name.to_owned(),
            endpoint,
            baud,
            timeout: Duration::from_millis(100),
            gap: Duration::ZERO,
            echo: false,
            rs485: false,
            low_latency: true,
            trace: false,
            master_id: 1,
            axes: Vec::new(),
        }
    }

    pub fn timing(&self) -> Timing {
        let packets = self.endpoint.is_can();
        let bit = Duration::from_secs(1) / self.baud.max(1);
        // Ten bytes stand for a CAN frame: two of id and eight of data. A serial byte is ten bits in 8N1.
        let per_byte = if packets { bit * CAN_FRAME_BITS / 10 } else { bit * 10 };
        // 3.5 characters, and 1.75 ms at high rates (Modbus over Serial Line V1.02, 2.5.1.1).
        let gap = if packets { Duration::ZERO } else { (per_byte * 7 / 2).max(Duration::from_micros(1750)) };
        Timing { per_byte, timeout: self.timeout, gap, spacing: self.gap, packets, echo: self.echo }
    }
}
