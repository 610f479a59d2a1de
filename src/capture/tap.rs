//! Takes frames from the plant's traces. A bus does nothing for that, and so cannot be held up by it.

use std::time::{Duration, Instant, UNIX_EPOCH};

use super::{Packet, format::Encoder};
use crate::{
    plant::{Gateway, TracedFrame},
    support::now,
};

/// What a reader may fall behind: eight seconds of a CAN bus on which motors move, at 125 kbit/s.
const BACKLOG: usize = 8192;

pub struct Tap {
    /// By bus: how many frames have been taken or lost.
    taken: Vec<u64>,
    /// Times count on from here, so that a step of the wall clock changes no interval.
    origin: (Instant, Duration),
}

impl Tap {
    /// It begins with the frames that are still kept.
    pub fn new(gateway: &Gateway) -> Self {
        let mut tap = Self { taken: vec![0; gateway.config.buses.len()], origin: (now(), Duration::ZERO) };
        tap.follow_the_wall_clock();
        tap
    }

    /// For a reader that wants every frame.
    pub fn lasting(gateway: &Gateway) -> Self {
        gateway.update(|plant| plant.buses.iter_mut().for_each(|bus| bus.trace.lengthen_to(BACKLOG)));
        Self::new(gateway)
    }

    pub fn follow_the_wall_clock(&mut self) {
        self.origin = (now(), UNIX_EPOCH.elapsed().unwrap_or_default());
    }

    /// What has come since the last call, oldest first.
    pub fn take(&mut self, gateway: &Gateway) -> Vec<Packet> {
        let mut packets = Vec::new();
        for bus in 0..self.taken.len() {
            let plant = gateway.read();
            let (trace, first) = (&plant.buses[bus].trace, packets.len());
            let new = trace.count() - std::mem::replace(&mut self.taken[bus], trace.count());
            packets.extend(trace.last(new as usize).map(|frame| self.packet(frame)));
            let lost = new - (packets.len() - first) as u64;
            packets.iter_mut().skip(first).take(1).for_each(|packet| packet.lost_before = lost);
        }
        packets.sort_by_key(|packet| packet.time);
        packets
    }

    fn packet(&self, frame: &TracedFrame) -> Packet {
        let (at, time) = self.origin;
        Packet {
            time: (time + frame.at.saturating_duration_since(at))
                .saturating_sub(at.saturating_duration_since(frame.at)),
            bus: frame.bus,
            axis: frame.axis,
            sender: frame.sender,
            bytes: frame.bytes.clone(),
            lost_before: 0,
        }
    }
}

/// A capture of the frames that are still kept.
pub fn latest(gateway: &Gateway) -> Result<Vec<u8>, String> {
    let mut encoder = Encoder::new(gateway.config.clone(), gateway.simulated)?;
    for packet in Tap::new(gateway).take(gateway) {
        encoder.add(&Packet { lost_before: 0, ..packet })?;
    }
    Ok(encoder.take_bytes())
}
