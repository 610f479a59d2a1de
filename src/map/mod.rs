//! The one table of points. Both servers, `axisgate map` and `axisgate plc` are made from it.

mod field;
mod listing;
mod names;
pub mod plc;
mod points;
mod spreadsheet;
pub mod tags;

pub use field::{Button, Field, Reading, Type, Value, of_status};
pub use listing::{Protocol, Row, rows, rows_of, to_csv};
pub use points::{Point, STATUS, Scope, points, points_of_type, unit_id};

/// Goes up only if a point should ever have to change.
pub const VERSION: u16 = 1;
pub const GATEWAY_UNIT: u8 = 255;
/// Of the OPC UA nodes.
pub const NAMESPACE: &str = "urn:axisgate";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ModbusTable {
    Holding,
    Input,
    Discrete,
    Coil,
}

impl ModbusTable {
    /// What a reference such as 40001 begins with.
    const fn digit(self) -> u8 {
        match self {
            Self::Coil => 0,
            Self::Discrete => 1,
            Self::Input => 3,
            Self::Holding => 4,
        }
    }
}

/// A point's place in a Modbus unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register {
    pub unit: u8,
    pub table: ModbusTable,
    pub address: u16,
}
