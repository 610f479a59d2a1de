//! The Modbus-TCP server.

mod buttons;
mod coils;
mod connections;
pub mod frame;
mod halves;
mod identification;
mod numbers;
mod reads;
mod registers;
mod service;
mod units;

pub use connections::serve;
#[cfg(test)]
pub use service::Connection;
pub use service::{Answer, Service};
