//! The table of points, arranged for looking up by unit and address.

use std::{collections::HashSet, sync::Arc};

use tokio_modbus::ExceptionCode;

use crate::{
    axis::MAX_PRESET,
    config::Config,
    map::{Button, Field, GATEWAY_UNIT, ModbusTable, Scope, Type, points},
    plant::Target,
};

/// The last of the status block's reserved registers. The map is in docs/modbus.md.
const LAST_STATUS: u16 = 31;
/// The second register of parameter 99: 200 + 2 × 99 + 1.
const LAST_PARAMETER: u16 = 399;
/// So that masters which read bits in whole bytes or words find them all.
const LAST_BIT: u16 = 127;
/// The end of unit 247's status, the highest address of a device (Modbus over Serial Line V1.02, 2.2).
const LAST_OF_GATEWAY: u16 = 10000 + 16 * 247 - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cell {
    pub address: u16,
    /// The address in the point's own unit.
    pub own_address: u16,
    pub width: u16,
    /// `None` for the unit's own, here and in `axis`.
    target: Option<Target>,
    pub field: Field,
    axis: Option<usize>,
    pub writable: bool,
}

/// Axes that are alike share theirs, so that reading many keeps it in the processor's cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Table {
    /// In order.
    cells: Vec<Cell>,
    /// The last address that may be read.
    last: u16,
}

#[derive(Debug)]
pub struct Unit {
    pub target: Target,
    /// By [`ModbusTable`].
    tables: [Arc<Table>; 4],
}

pub struct Units {
    by_id: Vec<Option<Unit>>,
}

impl Units {
    pub fn new(config: &Config) -> Self {
        let mut units = Self { by_id: std::iter::repeat_with(|| None).take(256).collect() };
        for scope in Scope::all(config) {
            let target = scope.target();
            for point in points(config, scope) {
                let Some(own) = point.registers.first() else { continue };
                let width = if matches!(point.field.kind(), Type::AxisUnits | Type::Int32) { 2 } else { 1 };
                for register in &point.registers {
                    let owner = if register.unit == GATEWAY_UNIT { Target::All } else { target };
                    let unit =
                        units.by_id[usize::from(register.unit)].get_or_insert_with(|| Unit::new(owner));
                    let cell = Cell {
                        address: register.address,
                        own_address: own.address,
                        width,
                        target: Some(target).filter(|target| *target != unit.target),
                        field: point.field,
                        axis: point.axis.filter(|axis| Target::Axis(*axis) != unit.target),
                        writable: point.role.is_some(),
                    };
                    unit.add(register.table, cell);
                }
            }
        }
        units.add_spare_presets(config);
        let mut distinct = HashSet::<Arc<Table>>::new();
        for table in units.by_id.iter_mut().flatten().flat_map(|unit| &mut unit.tables) {
            *table = distinct.get(table).unwrap_or(table).clone();
            distinct.insert(table.clone());
        }
        units
    }

    /// A reload can declare any preset, so each has its coil. Whoever writes one sees whether it is declared.
    fn add_spare_presets(&mut self, config: &Config) {
        for settings in config.axes.iter().map(|axis| &axis.settings) {
            let Some(unit) = &mut self.by_id[usize::from(settings.unit_id)] else { continue };
            for button in (1..=MAX_PRESET)
                .filter(|number| settings.preset((*number).into()).is_none())
                .map(Button::Preset)
            {
                let (address, field) = (button.address(), Field::Button(button));
                let cell = Cell {
                    address,
                    own_address: address,
                    width: 1,
                    target: None,
                    field,
                    axis: None,
                    writable: true,
                };
                unit.add(ModbusTable::Coil, cell);
            }
        }
    }

    /// Unit 0 is the gateway too, and never a broadcast.
    pub fn get(&self, id: u8) -> Result<&Unit, ExceptionCode> {
        self.by_id[usize::from(if id == 0 { GATEWAY_UNIT } else { id })]
            .as_ref()
            .ok_or(ExceptionCode::GatewayPathUnavailable)
    }
}

impl Unit {
    fn new(target: Target) -> Self {
        let [holding, input] = match target {
            Target::Axis(_) => [LAST_PARAMETER, LAST_STATUS],
            Target::Group(_) => [100 + LAST_STATUS, LAST_STATUS],
            Target::All => [LAST_OF_GATEWAY; 2],
        };
        Self {
            target,
            tables: [holding, input, LAST_BIT, LAST_BIT]
                .map(|last| Arc::new(Table { cells: Vec::new(), last })),
        }
    }

    pub fn target_of(&self, cell: &Cell) -> Target {
        cell.target.unwrap_or(self.target)
    }

    /// The axis in whose units it is.
    pub fn axis_of(&self, cell: &Cell) -> Option<usize> {
        if let Target::Axis(own) = self.target { Some(own) } else { cell.axis }
    }

    /// Each run of cells that have one target, with that.
    pub fn by_target<'a>(&'a self, cells: &'a [Cell]) -> impl Iterator<Item = (Target, &'a [Cell])> {
        cells.chunk_by(|one, next| one.target == next.target).map(|cells| (self.target_of(&cells[0]), cells))
    }

    fn add(&mut self, table: ModbusTable, cell: Cell) {
        let Table { cells, last } = Arc::make_mut(&mut self.tables[table as usize]);
        *last = (cell.address + cell.width - 1).max(*last);
        cells.insert(cells.partition_point(|other| other.address < cell.address), cell);
    }

    /// The cells that these addresses touch. Those between them read as 0.
    pub fn cells(&self, table: ModbusTable, first: u16, count: usize) -> Result<&[Cell], ExceptionCode> {
        let (Table { cells, last }, start) = (&*self.tables[table as usize], usize::from(first));
        if start + count > usize::from(*last) + 1 {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let cells = &cells[cells.partition_point(|cell| cell.address + cell.width <= first)..];
        Ok(&cells[..cells.iter().take_while(|cell| usize::from(cell.address) < start + count).count()])
    }

    /// Holding registers of which each must be writable, and a parameter whole.
    pub fn writable_cells(&self, first: u16, count: usize) -> Result<&[Cell], ExceptionCode> {
        let cells = self.cells(ModbusTable::Holding, first, count)?;
        let inside = |cell: &Cell| cell.overlap(first, count).count();
        let fits =
            |cell: &Cell| cell.writable && (cell.field.in_block() || inside(cell) == usize::from(cell.width));
        if cells.iter().all(fits) && cells.iter().map(inside).sum::<usize>() == count {
            Ok(cells)
        } else {
            Err(ExceptionCode::IllegalDataAddress)
        }
    }
}

impl Cell {
    /// For each of its registers that a request covers: its place in the cell, and in the request.
    pub fn overlap(&self, first: u16, count: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let address = usize::from(self.address);
        (0..usize::from(self.width)).filter_map(move |part| {
            Some((part, (address + part).checked_sub(first.into()).filter(|at| *at < count)?))
        })
    }
}
