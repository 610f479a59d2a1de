//! What each Modbus request does. It does no I/O, and only a write to a drive has to wait.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::{
    buttons::{Buttons, CoilFunction},
    halves::Halves,
    identification::identify,
    units::{Unit, Units},
};
use crate::{
    axis::{Client, CommandError, ModbusConnection, Outcome, Ticket},
    config::ModbusConfig,
    map::{Button, ModbusTable},
    plant::{self, Access, CommandBlocks, Gateway, Plant, Target},
    support::now,
};

/// IP addresses whose command blocks are kept. Beyond it the one that wrote longest ago is forgotten,
/// and its next word is a first word again.
const MAX_CLIENTS: usize = 1024;

type Reply = Result<Response, ExceptionCode>;

pub enum Answer {
    Now(Reply),
    /// Once the drive has taken these. The request is to be passed to [`Service::conclude`].
    After(Vec<Ticket>, Request<'static>),
}

/// One TCP connection.
pub struct Connection {
    pub(super) peer: Arc<ModbusConnection>,
    pub state: plant::Connection,
    /// The level that it has last written to each command coil.
    pub(super) coil_levels: HashMap<(Target, Button), bool>,
}

/// What all connections from one IP address share.
pub(super) struct ClientState {
    pub blocks: CommandBlocks,
    pub buttons: HashMap<Target, Buttons>,
    pub halves: HashMap<Target, Halves>,
    written_at: Instant,
}

pub struct Service {
    pub(super) gateway: Arc<Gateway>,
    pub(super) config: ModbusConfig,
    units: Units,
    /// Locked before the plant, never after it.
    pub(super) clients: Mutex<HashMap<IpAddr, ClientState>>,
}

impl Service {
    pub fn new(gateway: Arc<Gateway>, config: ModbusConfig) -> Self {
        Self { units: Units::new(&gateway.config), gateway, config, clients: Mutex::default() }
    }

    pub fn connect(&self, address: IpAddr) -> Connection {
        let peer = ModbusConnection::new(address);
        Connection {
            state: plant::Connection::new(Client::Modbus(peer.clone())),
            peer,
            coil_levels: HashMap::new(),
        }
    }

    /// Leases other than its jogs wait for a successor until they expire.
    pub fn disconnect(&self, connection: &Connection) {
        if !connection.peer.has_single_request() {
            self.gateway.update(|plant| plant.stop_jogs_of_closed_connection(&connection.state.client));
        }
    }

    pub fn answer(&self, connection: &mut Connection, unit: u8, request: Request<'static>) -> Answer {
        connection.peer.count_request();
        self.gateway.renew_leases(&connection.state.client);
        match self.units.get(unit).and_then(|unit| self.write(connection, unit, &request)) {
            Ok(tickets) if tickets.iter().any(|ticket| ticket.outcome().is_busy()) => {
                Answer::After(tickets, request)
            }
            Ok(tickets) => Answer::Now(self.conclude(connection, unit, &tickets, &request)),
            Err(exception) => Answer::Now(Err(exception)),
        }
    }

    /// The reply to a request whose writes have ended.
    pub fn conclude(
        &self,
        connection: &Connection,
        unit: u8,
        tickets: &[Ticket],
        request: &Request<'_>,
    ) -> Reply {
        if let Some(exception) = Outcome::of_all(tickets).and_then(exception_for) {
            return Err(exception);
        }
        let unit = self.units.get(unit)?;
        let read = |table, first, count| {
            self.read(connection, unit, table, first, count, self.config.offline_exception)
        };
        let bits = |table, first, count| {
            Ok(read(table, first, count)?.into_iter().map(|word: u16| word != 0).collect())
        };
        Ok(match *request {
            Request::ReadCoils(first, count) => Response::ReadCoils(bits(ModbusTable::Coil, first, count)?),
            Request::ReadDiscreteInputs(first, count) => {
                Response::ReadDiscreteInputs(bits(ModbusTable::Discrete, first, count)?)
            }
            Request::ReadInputRegisters(first, count) => {
                Response::ReadInputRegisters(read(ModbusTable::Input, first, count)?)
            }
            Request::ReadHoldingRegisters(first, count) => {
                Response::ReadHoldingRegisters(read(ModbusTable::Holding, first, count)?)
            }
            // Its write has been applied, so it must not look refused.
            Request::ReadWriteMultipleRegisters(first, count, ..) => Response::ReadWriteMultipleRegisters(
                self.read(connection, unit, ModbusTable::Holding, first, count, false)?,
            ),
            Request::WriteSingleCoil(address, on) => Response::WriteSingleCoil(address, on),
            Request::WriteSingleRegister(address, word) => Response::WriteSingleRegister(address, word),
            Request::WriteMultipleCoils(first, ref levels) => {
                Response::WriteMultipleCoils(first, levels.len() as u16)
            }
            Request::WriteMultipleRegisters(first, ref words) => {
                Response::WriteMultipleRegisters(first, words.len() as u16)
            }
            Request::ReadDeviceIdentification(code, object) => identify(code.value(), object)?,
            _ => return Err(ExceptionCode::IllegalFunction),
        })
    }

    /// Applies what a request writes, if anything. Returns what the drive has yet to take.
    fn write(
        &self,
        connection: &mut Connection,
        unit: &Unit,
        request: &Request<'_>,
    ) -> Result<Vec<Ticket>, ExceptionCode> {
        match *request {
            Request::WriteSingleCoil(address, on) => {
                self.may_write(connection)?;
                self.write_coils(connection, unit, address, &[on], CoilFunction::Single)
            }
            Request::WriteMultipleCoils(first, ref levels) => {
                self.may_write(connection)?;
                self.write_coils(connection, unit, first, levels, CoilFunction::Multiple)
            }
            Request::WriteSingleRegister(address, word) => {
                self.may_write(connection)?;
                self.write_register(connection, unit, address, word)
            }
            Request::WriteMultipleRegisters(first, ref words) => {
                self.may_write(connection)?;
                self.write_registers(connection, unit, first, words)
            }
            Request::ReadWriteMultipleRegisters(first_read, count, first, ref words) => {
                self.may_write(connection)?;
                self.read(connection, unit, ModbusTable::Holding, first_read, count, false)?;
                self.write_registers(connection, unit, first, words)
            }
            _ => Ok(Vec::new()),
        }
    }

    fn may_write(&self, connection: &Connection) -> Result<(), ExceptionCode> {
        let peer = connection.peer.address;
        if !self.gateway.latest_config().takes_modbus_writes_from(peer) {
            // Should a reload let it write again, what it has been writing all along must not look new.
            if let Some(client) = self.clients.lock().get_mut(&peer) {
                client.blocks.mark_write_denied();
                client.buttons.values_mut().for_each(|buttons| buttons.forget(|_| true));
            }
            self.gateway.deny(Access::Write, &connection.state.client, "write", || {
                format!("to allow it, add \"{peer}\" to `write_from` in [modbus]")
            });
            return Err(ExceptionCode::IllegalFunction);
        }
        Ok(())
    }

    /// The client's state, made if need be, and the plant.
    pub(super) fn update<T>(
        &self,
        peer: IpAddr,
        update: impl FnOnce(&mut ClientState, &mut Plant, Instant) -> T,
    ) -> T {
        let (mut clients, now) = (self.clients.lock(), now());
        if clients.len() >= MAX_CLIENTS
            && !clients.contains_key(&peer)
            && let Some(idlest) =
                clients.iter().min_by_key(|(_, client)| client.written_at).map(|(address, _)| *address)
            && let Some(evicted) = clients.remove(&idlest)
        {
            self.gateway.update(|plant| {
                evicted.blocks.record_loss(plant, &Client::Modbus(ModbusConnection::new(idlest)))
            });
        }
        let client = clients.entry(peer).or_insert_with(|| ClientState {
            blocks: CommandBlocks::default(),
            buttons: HashMap::new(),
            halves: HashMap::new(),
            written_at: now,
        });
        client.written_at = now;
        self.gateway.update(|plant| update(client, plant, now))
    }
}

fn exception_for(outcome: Outcome) -> Option<ExceptionCode> {
    Some(match outcome {
        Outcome::Done => return None,
        Outcome::Error(refusal) => match refusal.error {
            CommandError::NotSupported => ExceptionCode::IllegalDataAddress,
            CommandError::OutOfRange => ExceptionCode::IllegalDataValue,
            CommandError::Busy | CommandError::NotOwner | CommandError::Stale => {
                ExceptionCode::ServerDeviceBusy
            }
            CommandError::Offline | CommandError::NoReply => ExceptionCode::GatewayTargetDevice,
            _ => ExceptionCode::ServerDeviceFailure,
        },
        _ => ExceptionCode::ServerDeviceBusy,
    })
}
