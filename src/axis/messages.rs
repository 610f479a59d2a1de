//! All that passes between an axis and its driver. Directions and steps are the drive's own.

use super::{CommandError, Fault, Rpm, RpmPerSecond, Steps, Uncertainty, Warning};

/// Ties a report to the order or adjustment that it is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OrderId(pub u64);

#[derive(Clone, Debug, PartialEq)]
pub enum Instruction {
    /// Replaces what the driver is doing: a stop at once, any other once that has reached the drive.
    Order(OrderId, Order),
    /// Runs beside the order under way.
    Adjustment(OrderId, Adjustment),
    /// Drops an adjustment that has yet to run.
    Withdraw(OrderId),
    /// Releases a move that reported [`Report::Armed`].
    Go(Start),
    /// The gateway has stalled: what was given up to here may start nothing any more.
    Stale(OrderId),
}

impl Instruction {
    pub const fn only_calls_off(&self) -> bool {
        matches!(self, Self::Withdraw(_) | Self::Stale(_))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Enable {
        parameters: Vec<(u8, i32)>,
    },
    /// Where the file leaves the speed to a drive that has its own, the most that this may be.
    Home(Rpm),
    Move(Move),
    Run(Direction, Profile),
    Stop(StopOrder),
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

impl Direction {
    pub const fn of(distance: Steps) -> Self {
        if distance.0 < 0 { Self::Reverse } else { Self::Forward }
    }

    pub const fn sign(self) -> i64 {
        match self {
            Self::Forward => 1,
            Self::Reverse => -1,
        }
    }

    /// Turns a distance into how far it leads in this direction, and back.
    pub const fn along(self, distance: Steps) -> Steps {
        Steps(distance.0.saturating_mul(self.sign()))
    }

    pub const fn opposite(self) -> Self {
        match self {
            Self::Forward => Self::Reverse,
            Self::Reverse => Self::Forward,
        }
    }

    pub const fn limit(self) -> Fault {
        match self {
            Self::Forward => Fault::LimitPositive,
            Self::Reverse => Fault::LimitNegative,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Profile {
    pub speed: Rpm,
    pub acceleration: RpmPerSecond,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Move {
    pub target: Steps,
    pub profile: Profile,
    /// How near counts as arrived.
    pub window: Steps,
    /// The client gave a distance, so the drive's relative command may serve.
    pub relative: bool,
    /// The client gave a velocity, and the target is a soft limit.
    pub is_run: bool,
    /// The driver makes only a short stretch of it, which a stop need not cut short.
    pub in_hops: bool,
    /// Where homing has ended. A limit switch that is on there is no fault.
    pub home_count: Option<Steps>,
    pub stop_input: Option<u8>,
    pub start_input: Option<u8>,
    pub grouping: Grouping,
}

impl Move {
    pub fn is_grouped(&self) -> bool {
        self.grouping != Grouping::None
    }
}

/// A member of a group prepares, reports [`Report::Armed`] and waits for [`Instruction::Go`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grouping {
    None,
    BackToBack,
    OneFrame,
}

/// How a member of a group starts.
#[derive(Clone, Debug, PartialEq)]
pub enum Start {
    Alone,
    /// Send one frame that starts all of these.
    Lead(Vec<GroupMember>),
    /// Another member's frame starts this one.
    Follow,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GroupMember {
    pub address: u8,
    pub motor: u8,
    pub target: Steps,
    pub profile: Profile,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Brake {
    /// Look first, and brake only a drive that moves.
    #[default]
    IfMoving,
    Ramp,
    Quick,
}

/// Behind `Stop`, `QuickStop`, `Disable`, `Reset` and a fault: brake until rest is seen, then do what is left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StopOrder {
    pub brake: Brake,
    /// Every motor of the drive makes a quick stop, so one frame may do it.
    pub whole_drive: bool,
    /// Then remove torque.
    pub torque_off: bool,
    /// Then stop reporting an alarm that only motion can clear.
    pub reset_fault: bool,
    /// The gateway exits after it.
    pub is_last: bool,
}

impl StopOrder {
    pub fn with(brake: Brake) -> Self {
        Self { brake, ..Self::default() }
    }

    /// It calls off the outputs that wait for an input.
    pub fn calls_off_outputs(self) -> bool {
        self.torque_off || self.is_last || self.brake == Brake::Quick
    }

    /// It does all that the other asks of this motor.
    pub fn covers(self, other: Self) -> bool {
        Self { whole_drive: self.whole_drive, ..self.and(other) } == self
    }

    /// Both at once: nothing is softened or forgotten. Only the newer speaks for the drive's other motors.
    pub fn and(self, other: Self) -> Self {
        Self {
            brake: self.brake.max(other.brake),
            whole_drive: other.whole_drive,
            torque_off: self.torque_off || other.torque_off,
            reset_fault: self.reset_fault || other.reset_fault,
            is_last: self.is_last || other.is_last,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Adjustment {
    Speed(Rpm),
    Parameter {
        index: u8,
        value: i32,
    },
    /// Bit 0 is output 1. With `when`, the drive waits for that input.
    Outputs {
        mask: u16,
        values: u16,
        when: Option<u8>,
    },
}

impl Adjustment {
    pub const fn is_speed(&self) -> bool {
        matches!(self, Self::Speed(_))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Report {
    Sample(Sample),
    StepsPerRev(f64),
    Parameter {
        index: u8,
        value: i32,
    },
    Lost,
    Restarted(CounterAfterRestart),
    /// It was away, and looks as it would after a restart.
    MayHaveRestarted,
    /// It was under way, and reads this after a silence: it has gone there, or restarted.
    CounterInDoubt(Steps),
    /// The count may be off by this much more.
    Estimated(Uncertainty),
    /// It has moved by an unknown way.
    PositionLost,
    /// The driver had to remove torque.
    Released,
    /// A group's member is prepared, and waits for [`Instruction::Go`].
    Armed {
        order_id: OrderId,
        grouping: Grouping,
    },
    Taken(OrderId),
    /// A stop has not brought rest in time. The driver goes on trying.
    Overdue(OrderId),
    Ended(OrderId, Result<End, Failure>),
    AdjustmentEnded(OrderId, Result<(), Failure>),
}

/// What a restart has left of a drive's counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CounterAfterRestart {
    /// A battery has kept it counting.
    Absolute,
    /// It reads as before, and not 0.
    AsBefore,
    Afresh(Steps),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Done,
    /// The stop input ended the move before its target.
    Early,
    /// With the direction and the speed in which it was sought.
    Homed {
        home_count: Steps,
        direction: Direction,
        speed: Rpm,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// A newer order took over. Nothing of the request at hand was sent.
    Interrupted,
    Offline,
    /// The drive may or may not have acted.
    NoReply,
    Restarted,
    Error(CommandError),
    /// With its cause in words.
    Because(CommandError, &'static str),
    Fault(Fault),
    /// The drive homes in this direction, which the file does not allow.
    WrongWay(Direction),
}

impl Failure {
    /// A motion frame has not gone, since what is known of its drive has grown too old while it waited.
    pub const HELD_UP: Self = Self::Because(CommandError::NoReply, "it has waited too long for the wire");
    pub const REFUSED: Self = Self::Error(CommandError::RefusedByDrive);
    pub const STALE: Self = Self::Because(CommandError::Stale, "the gateway has stalled");
}

/// What a drive last said of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub position: Steps,
    pub speed: Rpm,
    pub moving: bool,
    /// It has no torque, so anything may turn it.
    pub limp: bool,
    /// It looks as it does after power-up.
    pub looks_powered_up: bool,
    /// It is set to move at power-up, or by its inputs.
    pub moves_by_itself: bool,
    /// It is set to return at power-up to where it lost power, and keeps its count.
    pub returns_at_power_up: bool,
    pub limit_forward: bool,
    pub limit_reverse: bool,
    pub alarm: Option<Fault>,
    pub warning: Option<Warning>,
    pub native: u16,
    pub inputs: u16,
    pub outputs: u16,
    /// The bits of `outputs` that have been read or set.
    pub outputs_known: u16,
    pub telemetry: Option<Telemetry>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Telemetry {
    pub amperes: f64,
    pub volts: f64,
    pub celsius: f64,
    pub output_percent: f64,
}
