//! Reads of registers and bits, each one snapshot of the plant.

use tokio_modbus::ExceptionCode;

use super::{
    Service, numbers,
    service::{ClientState, Connection},
    units::{Cell, Unit},
};
use crate::{
    axis::{Client, Flag},
    config::{AxisConfig, WordOrder},
    map::{Field, ModbusTable, Reading, STATUS, Type, Value},
    plant::{Target, WordStatus},
    support::now,
};

/// What a telemetry register holds on a drive that has none: `i16::MIN`, which no reading is given.
const NO_MEASUREMENT: u16 = 0x8000;
/// The start of an axis's status block, which a PLC reads at every scan.
const SCANNED_REGISTERS: usize = 16;
const SCANNED_POINTS: usize = 13;

/// One target, as one client sees it.
struct View<'a> {
    reading: Reading<'a>,
    state: Option<&'a ClientState>,
    word_status: Option<&'a WordStatus>,
    client: &'a Client,
    word_order: WordOrder,
}

impl Service {
    pub(super) fn read(
        &self,
        connection: &Connection,
        unit: &Unit,
        table: ModbusTable,
        first: u16,
        count: u16,
        refuse_offline: bool,
    ) -> Result<Vec<u16>, ExceptionCode> {
        let cells = unit.cells(table, first, count.into())?;
        let (clients, now, axes) = (self.clients.lock(), now(), &self.gateway.config.axes);
        let (state, plant) = (clients.get(&connection.peer.address), self.gateway.read());
        if refuse_offline && matches!(unit.target, Target::Axis(axis) if !plant.axis(axis).flag(Flag::Online))
        {
            return Err(ExceptionCode::GatewayTargetDevice);
        }
        let mut words = vec![0; count.into()];
        for (target, mut cells) in unit.by_target(cells) {
            let view = View {
                reading: Reading::new(&plant, target, now),
                state,
                word_status: state.and_then(|state| state.blocks.read_status(target, &connection.state)),
                client: &connection.state.client,
                word_order: self.config.word_order,
            };
            if let (Target::Axis(axis), [Cell { field: Field::State, address, .. }, ..]) = (target, cells)
                && let Some(scanned) = words[usize::from(address - first)..].first_chunk_mut()
            {
                view.scan(&axes[axis], scanned)?;
                cells = cells.get(SCANNED_POINTS..).unwrap_or_default();
            }
            for cell in cells {
                let value = view.words_of_cell(cell, unit.axis_of(cell).map(|axis| &axes[axis]))?;
                cell.overlap(first, count.into()).for_each(|(part, at)| words[at] = value[part]);
            }
        }
        Ok(words)
    }
}

impl View<'_> {
    /// With each field a constant, the compiler leaves no choice to make, and that halves the cost of a read.
    fn scan(&self, axis: &AxisConfig, words: &mut [u16; SCANNED_REGISTERS]) -> Result<(), ExceptionCode> {
        macro_rules! points {
            ($($index:literal)*) => {$(
                let (address, _, field, ..) = const { STATUS[$index] };
                // A second word of 0 is overwritten by the next point.
                let [first, second] = self.words_of(field, Some(axis))?;
                words[usize::from(address)] = first;
                if let Some(next) = words.get_mut(usize::from(address) + 1) {
                    *next = second;
                }
            )*};
        }
        const { assert!(STATUS[SCANNED_POINTS].0 as usize == SCANNED_REGISTERS) };
        points!(0 1 2 3 4 5 6 7 8 9 10 11 12);
        Ok(())
    }

    fn words_of_cell(&self, cell: &Cell, axis: Option<&AxisConfig>) -> Result<[u16; 2], ExceptionCode> {
        let target = self.reading.target;
        Ok(match cell.field {
            field if field.in_block() => [0, 1].map(|part| {
                self.state
                    .map_or(0, |state| state.blocks.read_register(target, cell.own_address + part) as u16)
            }),
            Field::Button(button) => {
                let buttons = self.state.and_then(|state| state.buttons.get(&target));
                [buttons.is_some_and(|buttons| buttons.is_on(button)).into(), 0]
            }
            Field::Ownership => [self.reading.ownership_of(self.client), 0],
            field => self.words_of(field, axis)?,
        })
    }

    #[inline(always)]
    fn words_of(&self, field: Field, axis: Option<&AxisConfig>) -> Result<[u16; 2], ExceptionCode> {
        let long = |bits| numbers::split(self.word_order, bits);
        Ok(match (self.reading.value(field, self.word_status), field.kind(), axis) {
            (Value::Real(value), Type::AxisUnits, Some(axis)) => {
                long(numbers::encode(axis, value, !matches!(field, Field::Velocity)))
            }
            (Value::Real(value), Type::Measure(counts), _) => {
                [((value * f64::from(counts)).round() as i16).max(-i16::MAX) as u16, 0]
            }
            (Value::Whole(value), Type::Int32, _) => long(value as u32),
            (Value::Whole(value), ..) => [value as u16, 0],
            (Value::Bool(on), ..) => [on.into(), 0],
            (_, Type::Measure(_), _) => [NO_MEASUREMENT, 0],
            // A parameter that the drive has not told yet.
            _ => return Err(ExceptionCode::GatewayTargetDevice),
        })
    }
}
