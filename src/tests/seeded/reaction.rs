//! How long a bus may take to bring a command to its drive, from the bytes that must cross it.

use super::layout::Layout;
use crate::{bus::BusConfig, tests::quirks};

/// The simulated drive's turnaround, and the paused clock's rounding of a request and its reply.
const OVERHEAD: f64 = 0.001 + 2.0 * 0.001;
/// On CAN, how long the gateway listens for an answer that need not come.
const CAN_LISTENS: f64 = 0.010;
/// How long a group's member that is under way waits for the others before it brakes.
const GROUP_WAIT: f64 = 0.1;
/// A drive that may be moving, and its port, are tried four times a second.
const STOP_RETRY_INTERVAL: f64 = 0.25;
/// While other drives answer, one that does not is left out for this many times as long as its last try took.
const PROBE_SHARE: f64 = 14.0;

/// All in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Reaction {
    /// The longest exchange.
    pub in_flight: f64,
    pub timeout: f64,
    pub stop: f64,
    pub order: f64,
    pub group_order: f64,
    /// Every axis of the bus is given an order and polled.
    pub round: f64,
    /// What one spoilt exchange adds.
    pub retry: f64,
    /// From a mended line until the gateway has met every drive on it again that may be moving.
    pub recovery: f64,
}

impl Reaction {
    pub fn of(path: &str, bus: &BusConfig, layout: &Layout) -> Self {
        let (timing, axes) = (bus.timing(), bus.axes.len() as f64);
        let silence = timing.gap.max(timing.spacing).as_secs_f64();
        let exchange = |bytes: u32| (timing.per_byte * bytes).as_secs_f64() + silence + OVERHEAD;
        // With its reply: a poll, a write, and the longest request.
        let [poll, write, longest] = match path {
            // The last reads all registers, or starts a group of all axes.
            "yz" | "yzv" => [8 + 29, 13 + 8, (8 + 57).max(9 + 8 * axes as u32)].map(exchange),
            "rtu" => [8 + 21, 13 + 8, 8 + 21].map(exchange),
            "can" => [exchange(20), exchange(10) + CAN_LISTENS, exchange(10) + CAN_LISTENS],
            "ffaa" => [10 + 7, 10 + 7, 31 + 7].map(exchange),
            _ => [10 + 7, 10 + 7, 10 + 67].map(exchange),
        };
        let timeout = timing.timeout.as_secs_f64();
        // Some units do not answer the vendor's code, and are read before function 16 follows.
        let is_ignored = path == "yzv" && layout.has(quirks::YZ_IGNORES_VENDOR_ABSOLUTE);
        let (longest, detour) =
            if is_ignored { (write + timeout, write + timeout + longest) } else { (longest, 0.0) };
        // During an endless run the six-axis controller is asked now and then, and need not answer.
        // So it is for one motor while another homes, which shows only with a long timeout.
        let is_blind =
            path == "ffaa" && (layout.tables.contains("endless_run") || (axes > 1.0 && timeout > 0.1));
        let longest = if is_blind { write + timeout } else { longest };
        // One that ignores its stopping point is read again, and gets the emergency stop.
        let servo_stops = if layout.has(quirks::YZ_IGNORES_NEARER_TARGET) { 2.0 } else { 1.0 };
        let (one_stop, one_order) = match path {
            // A reading, and the stopping point. Then acceleration, target, a reading and speed.
            "yz" | "yzv" => (servo_stops * (poll + write), poll + 3.0 * write + detour),
            "rtu" => (write, poll + 2.0 * write),
            // A frame that goes unanswered has up to three copies.
            "can" => (3.0 * write, 2.0 * poll + 2.0 * write),
            // The stop mode before and after. Then every setting, and the frame that starts.
            _ => (3.0 * write, longest + 5.0 * write),
        };
        // A stopping point leaves the motor one exchange more, lest it overshoot.
        let margin = if path.starts_with("yz") { longest } else { 0.0 };
        let stop = longest + axes * one_stop + margin;
        let round = axes * (one_order + poll);
        // The order before it is delivered whole, and the motor may have to be stopped first.
        // It may wait for a write of the records, behind another.
        let order = 2.0 * round + stop + 4.0 * (layout.disk_delay + 1) as f64 / 1000.0;
        Self {
            in_flight: longest,
            timeout,
            stop,
            order,
            group_order: order + GROUP_WAIT + round,
            round,
            // A late reply holds the line for 1.55 timeouts. The drive is read, and the request repeated.
            retry: 1.55 * timeout + longest + round,
            recovery: if axes > 1.0 {
                STOP_RETRY_INTERVAL.max(PROBE_SHARE * 2.0 * (timeout + longest)) * axes.min(3.0)
                    + 16.0 * axes * longest
            } else {
                // A homing six-axis controller answers no status request, which shows only with a long timeout.
                let unanswered_count = if path == "ffaa" && timeout > 0.1 { 2.0 } else { 1.0 };
                STOP_RETRY_INTERVAL + unanswered_count * timeout + longest
            },
        }
    }
}
