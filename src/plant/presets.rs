//! Between the axes and the file of taught positions.

use super::Plant;
use crate::axis::{TaughtPresets, Teaching};

impl Plant {
    pub fn load_taught(&mut self, axis: usize, taught: TaughtPresets) {
        self.axis_mut(axis).load_taught(taught);
    }

    /// What waits to be written, with its axis. [`Self::end_teaching`] must follow for each, in this order.
    pub fn teachings(&self) -> Vec<(usize, Teaching)> {
        let of_axis =
            |axis: usize| self.axes[axis].teachings().iter().map(move |teaching| (axis, teaching.clone()));
        (0..self.axes.len()).flat_map(of_axis).collect()
    }

    pub fn end_teaching(&mut self, axis: usize, written: Result<(), &str>) {
        self.axis_mut(axis).end_teaching(written);
    }
}
