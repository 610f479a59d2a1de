//! A capture's bytes. docs/commissioning.md describes them; it has each bus's and axis's keys, and so needs
//! no other file.

use std::{borrow::Cow, mem, sync::Arc};

use pcap_file::{
    DataLink, Endianness,
    pcapng::{
        Block, PcapNgParseError, PcapNgParser, PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption as PacketOption},
            interface_description::{
                InterfaceDescriptionBlock, InterfaceDescriptionOption as InterfaceOption,
                InterfaceTsResolution,
            },
            opt_common::CommonOption::Comment,
            section_header::{SectionHeaderBlock, SectionHeaderOption},
        },
    },
};

use super::{Capture, Packet};
use crate::{bus::Sender, config::Config, drive_kit::rtu, plant::frame_in_words};

/// How every pcapng file begins.
const MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
const NAME: &str = "axisgate capture ";
const VERSION: &str = "1";
const SIMULATED: &str = "The drives are simulated.";
/// The direction bits of `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// Tags of Wireshark's "exported PDU" header, which names the dissector of a serial frame.
const END_TAG: u16 = 0;
const DISSECTOR_TAG: u16 = 12;
/// Twice what a bus's receiver holds.
const MAX_FRAME: usize = 4096;
/// The keys of 247 axes take a fifth of it.
const MAX_KEYS: usize = 1 << 20;

pub struct Encoder {
    config: Arc<Config>,
    writer: PcapNgWriter<Vec<u8>>,
}

impl Encoder {
    pub fn new(config: Arc<Config>, simulated: bool) -> Result<Self, String> {
        let comments =
            [format!("{NAME}{VERSION}")].into_iter().chain(simulated.then(|| SIMULATED.to_owned()));
        let program =
            SectionHeaderOption::UserApplication(concat!("axisgate ", env!("CARGO_PKG_VERSION")).into());
        let section = SectionHeaderBlock {
            endianness: Endianness::Little,
            options: comments
                .map(|text| SectionHeaderOption::Common(Comment(text.into())))
                .chain([program])
                .collect(),
            ..SectionHeaderBlock::default()
        };
        let mut writer = PcapNgWriter::with_section_header(Vec::new(), section).map_err(unwritable)?;
        for bus in 0..config.buses.len() {
            writer.write_pcapng_block(interface(&config, bus)).map_err(unwritable)?;
        }
        Ok(Self { config, writer })
    }

    pub fn add(&mut self, packet: &Packet) -> Result<(), String> {
        let axis = packet.axis.map(|axis| &self.config.axes[axis]);
        let data = match packet.bytes.split_first_chunk() {
            // SocketCAN's `can_frame`, with its id in network order.
            Some((&[high, low], data)) if self.config.buses[packet.bus].endpoint.is_can() => {
                let mut frame = [&[0, 0, high, low, data.len() as u8, 0, 0, 0], data].concat();
                frame.resize(16, 0);
                frame
            }
            _ => {
                let is_modbus = axis.is_some_and(|axis| axis.kind.serial.protocol == rtu::PROTOCOL);
                let dissector = if is_modbus { b"mbrtu\0\0\0" } else { b"data\0\0\0\0" };
                let [named, end] =
                    [[DISSECTOR_TAG, 8], [END_TAG, 0]].map(|tag| tag.map(u16::to_be_bytes).concat());
                [&named[..], dissector, &end, &packet.bytes].concat()
            }
        };
        let words = axis.map(|axis| {
            [axis.settings.name.clone(), frame_in_words(Some(axis), packet.sender, &packet.bytes)]
        });
        let options = [PacketOption::Flags(if packet.sender == Sender::Master { OUTBOUND } else { INBOUND })]
            .into_iter()
            .chain((packet.lost_before > 0).then_some(PacketOption::DropCount(packet.lost_before)))
            .chain(words.into_iter().flatten().map(|text| PacketOption::Common(Comment(text.into()))));
        let block = EnhancedPacketBlock {
            interface_id: packet.bus as u32,
            timestamp: packet.time,
            original_len: data.len() as u32,
            data: data.into(),
            options: options.collect(),
        };
        self.writer.write_pcapng_block(block).map(drop).map_err(unwritable)
    }

    /// Whole blocks, beginning with the file's head.
    pub fn take_bytes(&mut self) -> Vec<u8> {
        mem::take(self.writer.get_mut())
    }
}

fn unwritable(error: impl std::fmt::Display) -> String {
    format!("cannot make a capture: {error}")
}

fn interface(config: &Config, index: usize) -> InterfaceDescriptionBlock<'static> {
    let bus = &config.buses[index];
    let keys_of = |table: &str, name: &str| -> String {
        let is_meant = |path: &[String]| matches!(path, [one, two, key, ..] if one == table && two == name && key != "presets");
        let keys = config.keys.iter().filter(|key| is_meant(&key.path));
        keys.filter_map(|key| Some(format!("{} = {}\n", key.name(), key.value.as_ref()?))).collect()
    };
    let axes = config.axes_on(index).map(|axis| keys_of("axis", &config.axes[axis].settings.name));
    let comments = [keys_of("bus", &bus.name)].into_iter().chain(axes);
    let options = [
        InterfaceOption::IfName(bus.name.clone().into()),
        InterfaceOption::IfSpeed(bus.baud.into()),
        InterfaceOption::IfTsResol(InterfaceTsResolution::NANO),
    ];
    InterfaceDescriptionBlock {
        linktype: if bus.endpoint.is_can() { DataLink::CAN_SOCKETCAN } else { DataLink::WIRESHARK_UPPER_PDU },
        snaplen: 0,
        options: options
            .into_iter()
            .chain(comments.map(|text| InterfaceOption::Common(Comment(text.into()))))
            .collect(),
    }
}

/// Also if it is cut off before that shows.
pub fn begins_as_ours(bytes: &[u8]) -> bool {
    /// The first comment follows the section header's 24 bytes, and its own code and length.
    const NAME_AT: usize = 28;
    let has_at = |at: usize, part: &[u8]| bytes.iter().skip(at).zip(part).all(|(one, other)| one == other);
    has_at(0, &MAGIC) && has_at(NAME_AT, NAME.as_bytes())
}

/// An error's words, and those of a flaw, follow the file's name.
pub fn parse(bytes: &[u8]) -> Result<Capture, String> {
    if !bytes.starts_with(&MAGIC) {
        let what = if bytes.is_empty() { "is empty" } else { "is not pcapng" };
        return Err(format!("{what}; `axisgate run --record` makes a capture"));
    }
    let (mut rest, mut parser) =
        PcapNgParser::new(bytes).map_err(|error| flaw(&error, "before its first frame"))?;
    let simulated = is_simulated(parser.section())?;
    // The first frame ends the head.
    let mut next = next_packet(&mut parser, &mut rest, 0);
    if let Err(problem) = next {
        return Err(problem);
    }
    let (config, mut packets) = (config_of(parser.interfaces())?, Vec::new());
    let flaw = loop {
        match next {
            Ok(Some(block)) => match packet(&config, &block) {
                Some(packet) => packets.push(packet),
                None => break Some(format!("is damaged at frame {}", packets.len() + 1)),
            },
            Ok(None) => break None,
            Err(problem) => break Some(problem),
        }
        next = next_packet(&mut parser, &mut rest, packets.len());
    };
    Ok(Capture { config, simulated, packets, flaw })
}

fn flaw(error: &PcapNgParseError, place: &str) -> String {
    let what = if matches!(error, PcapNgParseError::IncompleteBuffer(..)) { "cut off" } else { "damaged" };
    format!("is {what} {place}")
}

/// `count`: of the frames so far.
fn next_packet<'a>(
    parser: &mut PcapNgParser,
    rest: &mut &'a [u8],
    count: usize,
) -> Result<Option<EnhancedPacketBlock<'a>>, String> {
    let place =
        || if count == 0 { "before its first frame".to_owned() } else { format!("after frame {count}") };
    while !rest.is_empty() {
        let block;
        (*rest, block) = parser.next_block(rest).map_err(|error| flaw(&error, &place()))?;
        match block {
            Block::EnhancedPacket(packet) => return Ok(Some(packet)),
            Block::SectionHeader(_) => return Err(format!("has another capture joined to it {}", place())),
            _ => {}
        }
    }
    Ok(None)
}

fn is_simulated(section: &SectionHeaderBlock<'_>) -> Result<bool, String> {
    let mut comments = section.options.iter().filter_map(|option| match option {
        SectionHeaderOption::Common(Comment(text)) => Some(&**text),
        _ => None,
    });
    match comments.clone().find_map(|text| text.strip_prefix(NAME)) {
        Some(VERSION) => Ok(comments.any(|text| text == SIMULATED)),
        Some(_) => Err("was written by a newer axisgate".to_owned()),
        None => Err("is another program's capture, which does not tell what drives it has; `axisgate run --record` makes one that does".to_owned()),
    }
}

fn config_of(interfaces: &[InterfaceDescriptionBlock<'_>]) -> Result<Arc<Config>, String> {
    let comments =
        interfaces.iter().flat_map(|interface| &interface.options).filter_map(|option| match option {
            InterfaceOption::Common(Comment(text)) => Some(&**text),
            _ => None,
        });
    let text: String = comments.collect();
    let config = (text.len() <= MAX_KEYS).then(|| Config::of_keys(&text)).ok_or("has too many keys")?;
    match config {
        Ok(config) if config.buses.len() == interfaces.len() => Ok(config),
        Ok(_) => Err("has interfaces that are no buses".to_owned()),
        Err(_) if text.is_empty() => Err("is cut off before its first frame".to_owned()),
        Err(mistakes) => Err(format!("has keys that cannot be used:\n{mistakes}")),
    }
}

fn packet(config: &Config, block: &EnhancedPacketBlock<'_>) -> Option<Packet> {
    let bus = block.interface_id as usize;
    let bytes = if config.buses.get(bus)?.endpoint.is_can() {
        let (&[_, _, high, low, length @ ..=8, ..], data) = block.data.split_first_chunk::<8>()? else {
            return None;
        };
        [&[high, low], data.get(..length.into())?].concat()
    } else {
        after_tags(&block.data).filter(|bytes| (1..=MAX_FRAME).contains(&bytes.len()))?.to_vec()
    };
    let (mut sender, mut name, mut lost_before) = (None, None::<&Cow<'_, str>>, 0);
    for option in &block.options {
        match option {
            PacketOption::Flags(flags) => {
                sender = Some(if flags & 3 == OUTBOUND { Sender::Master } else { Sender::Drive })
            }
            PacketOption::DropCount(count) => lost_before = *count,
            PacketOption::Common(Comment(text)) => name = name.or(Some(text)),
            _ => {}
        }
    }
    let axis =
        config.axes_on(bus).find(|axis| name.is_some_and(|name| *name == config.axes[*axis].settings.name));
    Some(Packet { time: block.timestamp, bus, axis, sender: sender?, bytes, lost_before })
}

fn after_tags(mut data: &[u8]) -> Option<&[u8]> {
    loop {
        let (&[tag_high, tag_low, high, low], rest) = data.split_first_chunk()?;
        data = rest.get(u16::from_be_bytes([high, low]).into()..)?;
        if u16::from_be_bytes([tag_high, tag_low]) == END_TAG {
            return Some(data);
        }
    }
}
