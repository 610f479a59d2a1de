//! The numbers that PLC programs are written against. Add to them; never change one.

macro_rules! codes {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident = $code:literal, $name:literal, $meaning:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $kind { $(#[doc = $meaning] #[serde(rename = $name)] $variant = $code,)* }

        #[allow(dead_code, reason = "not every kind of code needs every accessor")]
        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn code(self) -> u16 { self as u16 }

            pub fn from_code(code: u16) -> Option<Self> {
                Self::ALL.iter().copied().find(|each| each.code() == code)
            }

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }

        impl std::fmt::Display for $kind {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

codes! {
    /// The states of PLCopen Motion Control, and `Offline`.
    State {
        Offline = 0, "Offline", "the drive does not answer";
        Disabled = 1, "Disabled", "motion is not allowed";
        Standstill = 2, "Standstill", "enabled and at rest";
        Homing = 3, "Homing", "looking for the reference";
        DiscreteMotion = 4, "DiscreteMotion", "moving to a target";
        ContinuousMotion = 5, "ContinuousMotion", "running at a velocity";
        Stopping = 6, "Stopping", "stopping, until the drive is seen at rest";
        ErrorStop = 7, "ErrorStop", "a fault is latched and needs Reset";
    }
}

codes! {
    /// The low byte of a command word.
    CommandCode {
        Enable = 1, "Enable", "Prepares the drive and allows motion.";
        Disable = 2, "Disable", "Stops, then removes torque where the drive can.";
        Reset = 3, "Reset", "Clears a fault whose cause is gone.";
        Home = 4, "Home", "Finds the reference.";
        MoveAbsolute = 5, "MoveAbsolute", "Moves to a position.";
        MoveRelative = 6, "MoveRelative", "Moves by a signed distance.";
        MoveVelocity = 7, "MoveVelocity", "Runs at a signed velocity until stopped.";
        Stop = 8, "Stop", "Decelerates to rest.";
        QuickStop = 9, "QuickStop", "The fastest stop that the drive has.";
        SetPosition = 10, "SetPosition", "Gives the present place a coordinate.";
        ChangeVelocity = 11, "ChangeVelocity", "Changes the speed of the move under way.";
        SaveParameters = 12, "SaveParameters", "Stores the drive's parameters in its flash.";
        MoveToPreset = 13, "MoveToPreset", "Moves to a preset.";
        TeachPreset = 14, "TeachPreset", "Stores the present position in a preset.";
        MoveTogether = 15, "MoveTogether", "Moves each member to a position, with speeds lowered so that all arrive at once.";
    }
}

impl CommandCode {
    pub fn of_word(word: u16) -> Option<Self> {
        Self::from_code(word & 0xFF)
    }

    /// It would do harm if it ran late or twice.
    pub fn must_be_fresh(self) -> bool {
        self.starts_motion() || matches!(self, Self::ChangeVelocity | Self::SetPosition | Self::TeachPreset)
    }

    pub const fn is_stop(self) -> bool {
        matches!(self, Self::Stop | Self::QuickStop)
    }

    /// A stop, or `Disable`: it does no harm if it comes late.
    pub const fn is_stop_or_disable(self) -> bool {
        self.is_stop() || matches!(self, Self::Disable)
    }

    pub const fn starts_motion(self) -> bool {
        self.is_discrete() || matches!(self, Self::Home | Self::MoveVelocity)
    }

    pub const fn names_a_preset(self) -> bool {
        matches!(self, Self::MoveToPreset | Self::TeachPreset)
    }

    /// A move to a target.
    pub const fn is_discrete(self) -> bool {
        self.is_absolute() || matches!(self, Self::MoveRelative | Self::MoveToPreset)
    }

    /// A move to the position in its setpoints.
    pub const fn is_absolute(self) -> bool {
        matches!(self, Self::MoveAbsolute | Self::MoveTogether)
    }
}

codes! {
    /// How a command stands.
    CommandStatus {
        None = 0, "none", "no command";
        Busy = 1, "busy", "under way";
        Done = 2, "done", "seen to be finished at the drive";
        Aborted = 3, "aborted", "ended by another command";
        Error = 4, "error", "refused or failed";
    }
}

codes! {
    /// Why a command was refused or failed.
    CommandError {
        UnknownCommand = 1, "unknown_command", "there is no such command";
        NotSupported = 2, "not_supported", "this drive cannot do that";
        Offline = 3, "offline", "the drive does not answer";
        Disabled = 4, "disabled", "the axis is not enabled";
        Fault = 5, "fault", "the axis has a fault";
        NotHomed = 6, "not_homed", "the axis is not homed";
        OutOfRange = 7, "out_of_range", "a value is out of range";
        SoftLimit = 8, "soft_limit", "the target is beyond a soft limit";
        LimitSwitch = 9, "limit_switch", "a limit switch is in the way";
        Busy = 10, "busy", "the axis is busy";
        NotOwner = 11, "not_owner", "another client owns the axis";
        NoReply = 12, "no_reply", "the drive did not confirm the command";
        RefusedByDrive = 13, "refused_by_drive", "the drive refused the command";
        PositionUnknown = 14, "position_unknown", "the position is not known; home the axis or set its position";
        FirstWord = 15, "first_word", "the command may be left over from before a restart";
        NotMoving = 16, "not_moving", "there is no move whose speed could change";
        Stale = 17, "stale", "the command may be old, or mixed with another connection's";
    }
}

codes! {
    /// What put an axis in `ErrorStop`.
    Fault {
        LinkLost = 1, "link_lost", "the drive stopped answering; check its power and cable, then reset and enable";
        Watchdog = 2, "watchdog", "the owner did not renew its watchdog; check that client, then reset";
        LimitPositive = 3, "limit_positive", "the positive limit switch was hit; reset, then move in the negative direction";
        LimitNegative = 4, "limit_negative", "the negative limit switch was hit; reset, then move in the positive direction";
        Stall = 5, "stall", "the motor stalled; free the load or lower the speed, then reset, after a power cycle if that is refused";
        HomingFailed = 6, "homing_failed", "the reference was not found; check the home switch, then reset and home again";
        Overcurrent = 7, "overcurrent", "the motor drew too much current; check the load, then switch the drive off and on";
        Overvoltage = 8, "overvoltage", "the supply rose too high; brake more gently, then switch the drive off and on";
        Undervoltage = 9, "undervoltage", "the supply fell too low; check it, then reset";
        Overtemperature = 10, "overtemperature", "the drive is too hot; let it cool, then reset";
        DriveRestarted = 11, "drive_restarted", "the drive restarted; reset, enable, and home if it has lost its reference";
        MotionTimeout = 12, "motion_timeout", "the drive did not finish a move or a stop; check the mechanics, then reset";
        DriveAlarm = 13, "drive_alarm", "the drive has an alarm; look up its native status in the drive's manual";
        UnexpectedMotion = 14, "unexpected_motion", "the motor moved in a way that no command allows; check the load, the drive and for a second master, then reset";
    }
}

codes! {
    /// What needs attention but stops nothing.
    Warning {
        Battery = 1, "battery", "the encoder's battery is flat or missing";
    }
}

codes! {
    /// The bits of the flags register.
    Flag {
        Online = 0, "Online", "The drive answers.";
        Enabled = 1, "Enabled", "Motion is allowed.";
        Homed = 2, "Homed", "The position has a reference.";
        Moving = 3, "Moving", "The motor turns, or has been told to.";
        InPosition = 4, "InPosition", "At rest at the last target.";
        Fault = 5, "Faulted", "A fault is latched.";
        Warning = 6, "HasWarning", "The drive has a warning.";
        LimitPositive = 7, "LimitPositive", "On the positive limit switch.";
        LimitNegative = 8, "LimitNegative", "On the negative limit switch.";
        PositionValid = 9, "PositionValid", "The position is neither old nor an estimate.";
        PositionCounted = 10, "PositionCounted", "The gateway counts the position; the drive measures none.";
        Owned = 11, "Owned", "A client holds the watchdog.";
        Simulated = 12, "Simulated", "The drive is simulated.";
    }
}

codes! {
    /// The bits of the capabilities register.
    Capability {
        MeasuresPosition = 0, "measures_position", "the drive reports its position";
        Acceleration = 1, "acceleration", "the acceleration can be set";
        TorqueOff = 2, "torque_off", "Disable removes torque";
        ChangeVelocity = 3, "change_velocity", "the speed of a move can be changed";
        StopOnInput = 4, "stop_on_input", "an input can end a move";
        StartOnInput = 5, "start_on_input", "an input can start a move";
        Inputs = 6, "inputs", "the drive has digital inputs";
        Outputs = 7, "outputs", "the drive has digital outputs";
        Telemetry = 8, "telemetry", "the drive reports current, voltage, temperature and output";
    }
}
