//! A motion gateway: stepper and servo drives behind one Modbus-TCP register map and one OPC UA
//! node map. It is used through those and its command line, not as a library.

mod axis;
mod bus;
mod capture;
mod cli;
mod commission;
mod config;
mod daemon;
mod document;
mod drive_kit;
mod drives;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod map;
mod north;
mod plant;
mod presets;
mod references;
mod reload;
mod replay;
mod sim;
mod support;
#[cfg(test)]
mod tests;
mod verify;

pub use cli::main;
