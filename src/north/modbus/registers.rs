//! Writes to holding registers: command blocks and parameters.

use tokio_modbus::ExceptionCode;

use super::{
    Service, numbers,
    service::Connection,
    units::{Cell, Unit},
};
use crate::{
    axis::{CommandCode, Refusal, Ticket},
    map::{Field, ModbusTable},
    plant::{Access, BlockProtocol, BlockRequest, Plant, Target, WatchdogWrite},
    support::now,
};

impl Service {
    /// Function 6, which alone may write a parameter in halves.
    pub(super) fn write_register(
        &self,
        connection: &mut Connection,
        unit: &Unit,
        address: u16,
        word: u16,
    ) -> Result<Vec<Ticket>, ExceptionCode> {
        let &[Cell { field: Field::Parameter(index), address: first, writable: true, .. }] =
            unit.cells(ModbusTable::Holding, address, 1)?
        else {
            return self.write_registers(connection, unit, address, &[word]);
        };
        let (peer, target) = (connection.peer.address, unit.target);
        if address == first {
            let is_kept = self.update(peer, |client, _, now| {
                client.halves.entry(target).or_default().keep_first(index, word, now)
            });
            return is_kept.then(Vec::new).ok_or(ExceptionCode::IllegalDataAddress);
        }
        let half = self
            .update(peer, |client, _, now| client.halves.entry(target).or_default().take_first(index, now));
        self.write_registers(connection, unit, first, &[half.ok_or(ExceptionCode::IllegalDataAddress)?, word])
    }

    pub(super) fn write_registers(
        &self,
        connection: &mut Connection,
        unit: &Unit,
        first: u16,
        words: &[u16],
    ) -> Result<Vec<Ticket>, ExceptionCode> {
        let cells = unit.writable_cells(first, words.len())?;
        let parameter = |(cell, pair): (&Cell, &[u16; 2])| match cell.field {
            Field::Parameter(index) => {
                Some((index, i64::from(numbers::join(self.config.word_order, *pair) as i32)))
            }
            _ => None,
        };
        let values: Vec<_> = cells.iter().zip(words.as_chunks().0).filter_map(parameter).collect();
        match unit.target {
            Target::Axis(axis) if !values.is_empty() => {
                Ok(self.update(connection.peer.address, |client, plant, _| {
                    let halves = client.halves.entry(unit.target).or_default();
                    values.iter().for_each(|(index, _)| halves.forget(*index));
                    plant.write_parameters(axis, &connection.state.client, &values)
                }))
            }
            _ => {
                self.write_blocks(connection, unit, cells, first, words);
                Ok(Vec::new())
            }
        }
    }

    fn write_blocks(
        &self,
        connection: &mut Connection,
        unit: &Unit,
        cells: &[Cell],
        first: u16,
        words: &[u16],
    ) {
        let get_values = |cell: &Cell| {
            let address = cell.own_address;
            cell.overlap(first, words.len())
                .map(move |(part, index)| (address + part as u16, f64::from(words[index])))
        };
        let is_ignored = self.update(connection.peer.address, |client, plant, now| {
            unit.by_target(cells).fold(false, |is_ignored, (target, cells)| {
                let values: Vec<_> = cells.iter().flat_map(get_values).collect();
                let request = &mut BlockRequest {
                    plant,
                    connection: &mut connection.state,
                    protocol: self,
                    target,
                    now,
                };
                is_ignored | (client.blocks.write(request, &values) == WatchdogWrite::OtherConnection)
            })
        });
        if is_ignored {
            self.gateway.deny(Access::Write, &connection.state.client, "renew the watchdog of another connection", || {
                "write it on the connection that claimed it, or in one request with the current command word".to_owned()
            });
        }
    }
}

impl BlockProtocol for Service {
    fn decode_setpoint(&self, axis: usize, registers: [f64; 2]) -> f64 {
        let bits = numbers::join(self.config.word_order, registers.map(|register| register as u16));
        numbers::decode(&self.gateway.config.axes[axis], bits)
    }

    fn check_command(&self, plant: &Plant, target: Target, code: CommandCode) -> Result<(), Refusal> {
        let check_member = |axis: usize| {
            numbers::check_target(&self.gateway.config.axes[axis], plant.axis(axis).status(now()).position)
        };
        if code.is_absolute() { plant.members(target).into_iter().try_for_each(check_member) } else { Ok(()) }
    }
}
