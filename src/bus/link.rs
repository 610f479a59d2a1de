//! The mailbox between a driver and the bus that runs it.
//!
//! It decides what may cut an order short. A stop always may. Any other order waits from the
//! present one's first frame until a poll has been answered: so settings never reach a drive
//! without their motion frame, and no stream of commands keeps a drive from being polled.

mod bus_side;
mod requests;
mod silences;

use std::{
    any::Any,
    collections::VecDeque,
    future::poll_fn,
    mem,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

pub use self::bus_side::Waiting;
use super::{DriverResult, MotorAddress, Request, Timing};
use crate::axis::{Adjustment, Brake, Failure, Grouping, HomingSpeed, Order, OrderId, Report, Sample, Start};

/// How often a request that is safe to repeat is sent. No fewer than `MISSES_UNTIL_OFFLINE`, so that it ends
/// with an answer or with the drive offline.
pub const TRIES: usize = 3;
/// How often in a row an unanswered stop is sent. Fewer, so that a poll gets its turn before the drive counts
/// as offline.
pub const STOP_TRIES: u32 = 2;
/// By how much a pause for `gap_ms` may be longer than that. A choice: far above a busy box's delay.
const LATE_TIMER: Duration = Duration::from_millis(100);

/// State that the motors of one drive share. Its type is the driver's business.
#[derive(Clone, Default)]
pub struct DriveShared(Arc<Mutex<Option<Box<dyn Any + Send>>>>);

/// How long a bus may keep a driver from its next turn.
#[derive(Clone, Copy)]
pub struct Waits {
    /// While it is busy, and a drive goes offline.
    pub longest: Duration,
    /// And then for the stop of that drive, if it is another's and was under way.
    pub lost_neighbours_stop: Duration,
}

#[derive(Clone)]
pub struct Link {
    mailbox: Arc<Mutex<Mailbox>>,
    shared: DriveShared,
    waits: Waits,
    /// Between an answer and the next request, as long as `gap_ms` explains.
    least_pause: Duration,
}

enum Exchange {
    None,
    Waiting(Request, Instant),
    Sent,
    Over(DriverResult<Vec<u8>>),
}

struct Mailbox {
    now: Instant,
    next_order: Option<(OrderId, Order)>,
    order_id: OrderId,
    is_stopping: bool,
    /// Only a stop may interrupt.
    defers_orders: bool,
    /// For the next frame. A newer order takes it over from a frame that it has kept from going.
    place_in_line: Option<Instant>,
    queued_at: Instant,
    /// The next request is the rest of the last poll, and has its place in line.
    continues_poll: bool,
    /// When the first frame of the idle poll under way was asked for. Its others have the same place in line.
    idle_poll_since: Option<Instant>,
    /// For the next request, if that is a poll of a moving motor.
    held_until: Option<Instant>,
    /// The driver no longer waits for the answer to its open request.
    has_left_request: bool,
    wire: WireTime,
    /// Orders and adjustments up to this one were given before a stall of the gateway.
    stale_up_to: OrderId,
    /// A stop that could not be delivered. It goes out before each try to reach the drive.
    pending_stop: Option<Brake>,
    adjustments: VecDeque<(OrderId, Adjustment)>,
    group_start: Option<Start>,
    /// Each member that this driver's next motion frame starts.
    leads: Vec<MotorAddress>,
    /// Since when one group move after another has kept it waiting.
    waits_for_group_since: Option<Instant>,
    exchange: Exchange,
    sent_at: Instant,
    wake_at: Option<Instant>,
    unsolicited: VecDeque<Vec<u8>>,
    reports: Vec<Report>,
    /// The drive has been read since it last was offline.
    is_connected: bool,
    lost: bool,
    missed_reply: bool,
    heard_at: Instant,
    longest_silence: Duration,
    /// For how long other drives' timeouts have held the wire since the last answer.
    others_timeouts: Duration,
    /// What may be the next of them, so far.
    others_open_for: Duration,
    /// The longest silence of which those were at least half.
    longest_shut_out: Duration,
    /// From an answer to the next request. `None` until the first answer after [`Link::watch_pauses`].
    longest_pause: Option<Duration>,
    homing_speed: HomingSpeed,
    /// By index: parameters that an earlier gateway has stored, until the driver takes them.
    retained_parameters: Vec<(u8, i32)>,
}

/// What a driver's last answered exchange has shown of its bus's timing.
#[derive(Clone, Copy, Debug)]
pub struct WireTime {
    pub per_byte: Duration,
    /// All of an exchange but its bytes: the turnaround, the adapter's delay and the gap.
    pub overhead: Duration,
    /// When the wire was free again after it.
    pub free_at: Instant,
    /// How long it had to wait for others' exchanges.
    pub waited: Duration,
}

impl Link {
    pub fn new(shared: DriveShared, timing: Timing, waits: Waits, now: Instant) -> Self {
        let Timing { per_byte, spacing, .. } = timing;
        let mailbox = Mailbox {
            now,
            next_order: None,
            order_id: OrderId::default(),
            is_stopping: false,
            defers_orders: false,
            place_in_line: None,
            queued_at: now,
            continues_poll: false,
            idle_poll_since: None,
            held_until: None,
            has_left_request: false,
            wire: WireTime { per_byte, overhead: Duration::ZERO, free_at: now, waited: Duration::ZERO },
            stale_up_to: OrderId::default(),
            pending_stop: None,
            adjustments: VecDeque::new(),
            group_start: None,
            leads: Vec::new(),
            waits_for_group_since: None,
            exchange: Exchange::None,
            sent_at: now,
            wake_at: None,
            unsolicited: VecDeque::new(),
            reports: Vec::new(),
            is_connected: false,
            lost: false,
            missed_reply: false,
            heard_at: now,
            longest_silence: Duration::ZERO,
            others_timeouts: Duration::ZERO,
            others_open_for: Duration::ZERO,
            longest_shut_out: Duration::ZERO,
            longest_pause: None,
            homing_speed: HomingSpeed::default(),
            retained_parameters: Vec::new(),
        };
        Self {
            mailbox: Arc::new(Mutex::new(mailbox)),
            shared,
            waits,
            least_pause: spacing + spacing.min(LATE_TIMER),
        }
    }

    pub fn homing_speed(&self) -> HomingSpeed {
        self.mailbox.lock().homing_speed
    }

    pub fn set_homing_speed(&self, speed: HomingSpeed) {
        self.mailbox.lock().homing_speed = speed;
    }

    pub fn set_retained_parameters(&self, parameters: Vec<(u8, i32)>) {
        self.mailbox.lock().retained_parameters = parameters;
    }

    pub fn take_retained_parameters(&self) -> Vec<(u8, i32)> {
        mem::take(&mut self.mailbox.lock().retained_parameters)
    }

    fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        self.mailbox.lock()
    }
}

/// The driver's side. Whatever waits ends with [`Failure::Interrupted`] when it must give way.
impl Link {
    pub fn now(&self) -> Instant {
        self.mailbox().now
    }

    pub fn since(&self, earlier: Instant) -> Duration {
        self.now().saturating_duration_since(earlier)
    }

    pub fn within(&self, time: Duration, earlier: Option<Instant>) -> bool {
        earlier.is_some_and(|earlier| self.since(earlier) < time)
    }

    pub const fn longest_wait(&self) -> Duration {
        self.waits.longest
    }

    pub const fn lost_neighbours_stop(&self) -> Duration {
        self.waits.lost_neighbours_stop
    }

    /// When the last request went out.
    pub fn sent_at(&self) -> Instant {
        self.mailbox().sent_at
    }

    /// When the drive last answered any of its motors.
    pub fn heard_at(&self) -> Instant {
        self.mailbox().heard_at
    }

    pub fn time_of(&self, bytes: u32) -> Duration {
        self.mailbox().wire.per_byte * bytes
    }

    /// From a request until the next can go, if it and its answer have so many bytes.
    pub fn exchange_of(&self, bytes: u32) -> Duration {
        let overhead = self.mailbox().wire.overhead;
        self.time_of(bytes) + overhead
    }

    /// When a request that is asked for now is likely to go out.
    pub fn next_turn(&self) -> Instant {
        let mailbox = self.mailbox();
        mailbox.wire.free_at.max(mailbox.now) + mailbox.wire.waited
    }

    /// What follows belongs to the present order, up to its next poll.
    pub fn defer_new_orders(&self) {
        self.mailbox().defers_orders = true;
    }

    pub async fn pause_until(&self, time: Instant) -> DriverResult {
        self.wait(time, |_| false).await
    }

    /// As [`Self::pause_until`], but an unsolicited frame or an adjustment ends it too.
    pub async fn idle_until(&self, time: Instant) -> DriverResult {
        self.wait(time, |mailbox| !mailbox.unsolicited.is_empty() || !mailbox.adjustments.is_empty()).await
    }

    async fn wait(&self, until: Instant, is_woken: impl Fn(&Mailbox) -> bool) -> DriverResult {
        poll_fn(|_| {
            let mut mailbox = self.mailbox();
            (mailbox.wake_at, mailbox.defers_orders) = (None, false);
            if let Some(failure) = mailbox.interruption() {
                return Poll::Ready(Err(failure));
            }
            if is_woken(&mailbox) || mailbox.now >= until {
                return Poll::Ready(Ok(()));
            }
            mailbox.wake_at = Some(until);
            Poll::Pending
        })
        .await
    }

    /// Tells the group that this member is prepared, and returns since when it has been waiting.
    /// The group's release interrupts it.
    pub fn arm(&self, grouping: Grouping) -> Instant {
        let mut mailbox = self.mailbox();
        let (order_id, now) = (mailbox.order_id, mailbox.now);
        mailbox.reports.push(Report::Armed { order_id, grouping });
        *mailbox.waits_for_group_since.get_or_insert(now)
    }

    pub fn take_group_start(&self) -> Option<Start> {
        let mut mailbox = self.mailbox();
        let start = mailbox.group_start.take()?;
        (mailbox.defers_orders, mailbox.waits_for_group_since) = (true, None);
        Some(start)
    }

    /// The group's last move was replaced before it could start. Settings must wait for this one's
    /// release, or the members would never all be ready at once.
    pub fn group_move_was_replaced(&self) -> bool {
        self.mailbox().waits_for_group_since.is_some()
    }

    pub fn take_order(&self) -> Option<(OrderId, Order)> {
        let mut mailbox = self.mailbox();
        let next = mailbox.next_order.take();
        mailbox.is_stopping = matches!(next, Some((_, Order::Stop(_))));
        mailbox.order_id = next.as_ref().map_or(OrderId::default(), |(order_id, _)| *order_id);
        (mailbox.defers_orders, mailbox.group_start, mailbox.idle_poll_since) = (false, None, None);
        mailbox.leads.clear();
        if !matches!(next, Some((_, Order::Move(order))) if order.is_grouped()) {
            mailbox.waits_for_group_since = None;
        }
        next
    }

    /// The first adjustment of a kind. It stays until it is finished, so an interrupted one runs again.
    pub fn peek_adjustment(&self, which: impl Fn(&Adjustment) -> bool) -> Option<(OrderId, Adjustment)> {
        let mailbox = self.mailbox();
        // With an order waiting, a new speed is meant for that.
        mailbox
            .adjustments
            .iter()
            .find(|(_, adjustment)| which(adjustment))
            .copied()
            .filter(|_| mailbox.next_order.is_none())
    }

    pub fn has_a_newer_order(&self) -> bool {
        self.mailbox().next_order.is_some()
    }

    pub fn is_stale(&self, order_id: OrderId) -> bool {
        order_id <= self.mailbox().stale_up_to
    }

    pub fn finish_adjustment(&self, order_id: OrderId, result: DriverResult) {
        self.mailbox().adjustments.retain(|(each, _)| *each != order_id);
        self.report(Report::AdjustmentEnded(order_id, result));
    }

    pub fn take_unsolicited(&self) -> Option<Vec<u8>> {
        self.mailbox().unsolicited.pop_front()
    }

    pub fn set_connected(&self, is_connected: bool) {
        let mut mailbox = self.mailbox();
        mailbox.is_connected = is_connected;
        if is_connected {
            mailbox.pending_stop = None;
        } else {
            mailbox.adjustments.clear();
        }
    }

    pub fn keep_stop_pending(&self, brake: Brake) {
        let mut mailbox = self.mailbox();
        mailbox.pending_stop =
            mailbox.pending_stop.max(Some(brake).filter(|brake| *brake != Brake::IfMoving));
    }

    pub fn pending_stop(&self) -> Option<Brake> {
        self.mailbox().pending_stop
    }

    pub fn report(&self, report: Report) {
        self.mailbox().reports.push(report);
    }

    /// A sample puts the axis online, so none counts before the drive has been read.
    pub fn publish(&self, sample: Sample) {
        if self.is_connected() {
            self.report(Report::Sample(sample));
        }
    }

    /// The drive has the order under way.
    pub fn report_taken(&self) {
        let order_id = self.mailbox().order_id;
        self.report(Report::Taken(order_id));
    }

    pub fn report_overdue(&self) {
        let order_id = self.mailbox().order_id;
        self.report(Report::Overdue(order_id));
    }

    pub fn shared<S: Any + Default + Send, T>(&self, with: impl FnOnce(&mut S) -> T) -> T {
        let mut slot = self.shared.0.lock();
        let mut state = slot.take().and_then(|state| state.downcast::<S>().ok()).unwrap_or_default();
        let result = with(&mut state);
        *slot = Some(state);
        result
    }
}

impl Mailbox {
    fn interruption(&mut self) -> Option<Failure> {
        if mem::take(&mut self.lost) {
            return Some(Failure::Offline);
        }
        let gives_way = match self.next_order {
            Some((_, Order::Stop(_))) => true,
            Some(_) => !self.defers_orders,
            None => false,
        };
        (gives_way || self.group_start.is_some()).then_some(Failure::Interrupted)
    }
}
