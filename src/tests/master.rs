//! One Modbus connection to a rig's gateway.

use std::sync::Arc;

use tokio_modbus::{Request, Response};

use super::rig::{Rig, at, pass};
use crate::{
    axis::{CommandCode, Setpoints},
    north::modbus::{Answer, Connection, Service},
};

pub const PLC: [u8; 4] = [127, 0, 0, 1];
pub const BUSY: u16 = 1;
pub const DONE: u16 = 2;
pub const ABORTED: u16 = 3;
pub const ERROR: u16 = 4;
pub const FIRST_WORD: u16 = 15;
pub const JOG_POSITIVE: u16 = 32;
pub const JOG_NEGATIVE: u16 = 33;
pub const STALE: u16 = 17;

pub async fn serving(tables: &str) -> (Rig, Arc<Service>) {
    let rig = Rig::ready(&format!("[modbus]\n{tables}"), &[]).await;
    let service = service(&rig);
    (rig, service)
}

/// A connection that has written its first word.
pub fn greeted(service: &Arc<Service>) -> Master {
    let mut master = Master::connect(service, PLC);
    master.write(1, 0, &[0]);
    master
}

/// A connection that has written 0 to each coil.
pub fn panel(service: &Arc<Service>) -> Master {
    let mut master = Master::connect(service, PLC);
    assert!(master.coils(1, &[]));
    master
}

pub fn one_turn(tag: u8) -> Vec<u16> {
    block(word(tag, CommandCode::MoveRelative), at(1.0), 0)
}

/// Writes a block every 10 ms.
pub async fn scan(master: &mut Master, unit: u8, words: &[u16], milliseconds: u64) {
    for _ in 0..milliseconds / 10 {
        master.write(unit, 0, words);
        pass(10).await;
    }
}

pub struct Master {
    service: Arc<Service>,
    connection: Connection,
}

impl Drop for Master {
    fn drop(&mut self) {
        self.service.disconnect(&self.connection);
    }
}

pub fn service(rig: &Rig) -> Arc<Service> {
    Arc::new(Service::new(rig.gateway.clone(), rig.gateway.config.modbus.clone().unwrap()))
}

pub fn word(tag: u8, code: CommandCode) -> u16 {
    u16::from(tag) << 8 | code.code()
}

/// Position, velocity and acceleration, as a block holds them.
pub fn registers(setpoints: Setpoints) -> Vec<u16> {
    let counts = [setpoints.position, setpoints.velocity, setpoints.acceleration]
        .map(|value| (value * 1000.0).round() as i64);
    counts.into_iter().flat_map(|count| [(count >> 16) as u16, count as u16]).collect()
}

/// An axis's whole command block.
pub fn block(word: u16, setpoints: Setpoints, watchdog: u16) -> Vec<u16> {
    [vec![word, setpoints.option], registers(setpoints), vec![watchdog, setpoints.direction]].concat()
}

impl Master {
    pub fn connect(service: &Arc<Service>, from: [u8; 4]) -> Self {
        Self { service: service.clone(), connection: service.connect(from.into()) }
    }

    /// False if it got an exception.
    pub fn write(&mut self, unit: u8, first: u16, words: &[u16]) -> bool {
        let request = Request::WriteMultipleRegisters(first, words.to_vec().into());
        self.is_taken(unit, request)
    }

    /// By function 5.
    pub fn coil(&mut self, unit: u8, address: u16, level: bool) -> bool {
        self.is_taken(unit, Request::WriteSingleCoil(address, level))
    }

    /// Coils 0 to 39 by function 15, of which these are 1.
    pub fn coils(&mut self, unit: u8, on: &[u16]) -> bool {
        let levels: Vec<_> = (0..40).map(|address| on.contains(&address)).collect();
        self.is_taken(unit, Request::WriteMultipleCoils(0, levels.into()))
    }

    /// A button that writes 1 and then 0.
    pub fn press(&mut self, unit: u8, code: CommandCode) {
        assert!(self.coil(unit, code.code(), true) && self.coil(unit, code.code(), false));
    }

    /// Reads the status ten times a second, as a panel does.
    pub async fn poll(&mut self, unit: u8, milliseconds: u64) {
        for _ in 0..milliseconds / 100 {
            pass(100).await;
            self.outcome(unit);
        }
    }

    /// The word, its status and its error, once that is not busy.
    pub async fn end(&mut self, unit: u8) -> Vec<u16> {
        for _ in 0..3000 {
            if self.outcome(unit)[1] != BUSY {
                return self.outcome(unit);
            }
            pass(20).await;
        }
        panic!("unit {unit} stays busy");
    }

    fn send(&mut self, unit: u8, request: Request<'static>) -> Answer {
        let answer = self.service.answer(&mut self.connection, unit, request);
        self.connection.state.mark_answered();
        answer
    }

    /// Sends a read whose reply is not sent before the next request arrives, as in one TCP segment.
    pub fn send_pipelined_read(&mut self, unit: u8) {
        self.service.answer(&mut self.connection, unit, Request::ReadInputRegisters(2, 3));
    }

    fn is_taken(&mut self, unit: u8, request: Request<'static>) -> bool {
        matches!(self.send(unit, request), Answer::Now(Ok(_)))
    }

    /// Switches one of the drive's outputs, and does not wait for the drive.
    pub fn write_output(&mut self, unit: u8, number: u16, level: bool) {
        self.send(unit, Request::WriteSingleCoil(99 + number, level));
    }

    pub fn read(&mut self, unit: u8, first: u16, count: u16) -> Vec<u16> {
        match self.send(unit, Request::ReadInputRegisters(first, count)) {
            Answer::Now(Ok(Response::ReadInputRegisters(words))) => words,
            _ => panic!("input {first} of unit {unit} cannot be read"),
        }
    }

    /// The word, its status and its error.
    pub fn outcome(&mut self, unit: u8) -> Vec<u16> {
        self.read(unit, if unit == 255 { 5 } else { 2 }, 3)
    }
}
