//! `scan` and `drive`, which use a port while the gateway is stopped. What differs by drive is in its folder.

pub mod backup;
pub mod example;
pub mod neighbours;
pub mod parameters;
pub mod scan;
