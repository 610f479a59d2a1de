//! A session's command blocks, addressed by field.

use std::time::Instant;

use crate::{
    axis::{Client, CommandCode, Refusal},
    map::{Field, Reading, Type, Value},
    plant::{
        BlockProtocol, BlockRequest, CommandBlocks, Connection, DIRECTION_ADDRESS, LeaseEnd, OPTION_ADDRESS,
        Plant, Target, WATCHDOG_ADDRESS, WORD_ADDRESS, WatchdogWrite, setpoint_address,
    },
};

pub struct SessionBlocks {
    blocks: CommandBlocks,
    connection: Connection,
}

/// A setpoint is a double in the first of its two registers.
struct Protocol<'a> {
    /// Why the request may start nothing.
    stale: Option<&'a Refusal>,
}

impl BlockProtocol for Protocol<'_> {
    fn decode_setpoint(&self, _: usize, [value, _]: [f64; 2]) -> f64 {
        value
    }

    fn check_command(&self, _: &Plant, _: Target, _: CommandCode) -> Result<(), Refusal> {
        self.stale.cloned().map_or(Ok(()), Err)
    }
}

const fn find_address(target: Target, field: Field) -> Option<u16> {
    Some(match field {
        Field::Word => WORD_ADDRESS,
        Field::Option => OPTION_ADDRESS,
        Field::Setpoint { member, which } => setpoint_address(target, member, which),
        Field::Watchdog => WATCHDOG_ADDRESS,
        Field::Direction => DIRECTION_ADDRESS,
        _ => return None,
    })
}

impl SessionBlocks {
    pub fn new(client: Client) -> Self {
        Self { blocks: CommandBlocks::default(), connection: Connection::new(client) }
    }

    pub fn revoke_write_access(&mut self, plant: &mut Plant) {
        self.blocks.mark_write_denied();
        plant.end_leases(|holder| *holder == self.connection.client, LeaseEnd::WriteAccessRevoked);
    }

    /// The login has ended. With `LeaseEnd::SessionClosed`, its client has ended it or has gone.
    pub fn end(self, plant: &mut Plant, cause: LeaseEnd) {
        plant.end_leases(|holder| *holder == self.connection.client, cause);
        self.blocks.record_loss(plant, &self.connection.client);
    }

    /// The client is closing its session, so nothing in its blocks is lost to it.
    pub fn close(&mut self, plant: &mut Plant) {
        std::mem::take(&mut self.blocks).record_close(plant, &self.connection.client);
    }

    pub fn value(&self, reading: &Reading<'_>, field: Field) -> Value {
        let target = reading.target;
        match find_address(target, field).map(|address| self.blocks.read_register(target, address)) {
            Some(value) if field.kind() == Type::AxisUnits => Value::Real(value),
            Some(value) => Value::Whole(value as i64),
            None => reading.value(field, self.blocks.read_status(target, &self.connection)),
        }
    }

    /// Applies one request's writes to one block. False if the watchdog was written and another client owns the
    /// axis.
    pub fn write(
        &mut self,
        plant: &mut Plant,
        target: Target,
        writes: &[(Field, Value)],
        stale: Option<&Refusal>,
        now: Instant,
    ) -> bool {
        let (mut values, mut words) = (Vec::new(), Vec::new());
        for (field, value) in writes {
            match (find_address(target, *field), value) {
                (Some(WORD_ADDRESS), Value::Whole(word)) => words.push((WORD_ADDRESS, *word as f64)),
                (Some(address), Value::Whole(value)) => values.push((address, *value as f64)),
                (Some(address), Value::Real(value)) => values.extend([(address, *value), (address + 1, 0.0)]),
                _ => {}
            }
        }
        let protocol = &Protocol { stale };
        let request = &mut BlockRequest { plant, connection: &mut self.connection, protocol, target, now };
        // Each word is applied, or one after a stop would swallow it.
        let mut words = words.into_iter();
        values.extend(words.next());
        let result = self.blocks.write(request, &values);
        for word in words {
            self.blocks.write(request, &[word]);
        }
        result == WatchdogWrite::Applied
    }
}
