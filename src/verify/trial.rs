//! The trials, and what can come of one.

use std::fmt;

macro_rules! trials {
    ($($variant:ident = $name:literal, $claim:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Trial { $($variant),* }

        impl Trial {
            /// In the order in which they are made: the shorter and safer first.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// As the drives' pages name it.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub const fn claim(self) -> &'static str {
                match self { $(Self::$variant => $claim),* }
            }
        }
    };
}

trials! {
    Contact = "contact", "The drive answers at the file's address and rate.";
    Enable = "enable", "It takes the settings that `Enable` gives.";
    SlowestSpeed = "slowest speed", "It moves at 1 rpm.";
    Mark = "mark", "Somebody watches the axis.";
    FirstMove = "first move", "A relative move ends where it is told, by the drive's own word.";
    Direction = "direction", "Positive on the machine is positive in the gateway.";
    Scale = "scale", "A distance on the machine is the distance in the gateway.";
    Speed = "speed", "An absolute move back takes the time that its speed gives.";
    Reversal = "reversal", "On the machine, that move has gone back.";
    SmallMoves = "small moves", "Ten small moves, five each way, add up to nothing.";
    Stop = "stop", "`Stop` ends a move.";
    QuickStop = "quick stop", "`QuickStop` ends a move.";
    SpeedChange = "speed change", "The speed of a move can be changed under way.";
    NewTarget = "new target", "A move takes a nearer target, and then one behind it.";
    Return = "return", "It goes back to where it began.";
    ReplyTimes = "reply times", "Every answer comes whole, and in half of `timeout_ms`.";
    PositiveLimit = "positive limit", "The positive limit switch ends a move toward it.";
    NegativeLimit = "negative limit", "The negative limit switch ends a move toward it.";
    PowerCycle = "power cycle", "A power cycle is noticed, and leaves no false reference.";
    HomingStop = "homing stop", "`Stop` ends homing.";
    Homing = "homing", "Homing goes the right way, and ends at its mark.";
}

impl Trial {
    pub const fn needs_a_person(self) -> bool {
        use Trial::*;
        matches!(
            self,
            Mark | Direction
                | Scale
                | Reversal
                | PositiveLimit
                | NegativeLimit
                | HomingStop
                | Homing
                | PowerCycle
        )
    }
}

/// Each with what was seen, or why nothing was.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Confirmed(String),
    Different(Finding),
    Untried(String),
    /// Untried, and the axis cannot be called safe without it.
    Undecided(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Finding {
    pub seen: String,
    /// For the user.
    pub follows: String,
    /// What to do in the file.
    pub key: Option<String>,
    pub is_safe: bool,
}

impl Verdict {
    pub fn unsafe_since(seen: String) -> Self {
        Self::Different(Finding {
            seen,
            follows: "Find the cause before you use the axis.".to_owned(),
            ..Finding::default()
        })
    }

    pub const fn is_safe(&self) -> bool {
        !matches!(self, Self::Undecided(_) | Self::Different(Finding { is_safe: false, .. }))
    }

    pub const fn word(&self) -> &'static str {
        match self {
            Self::Confirmed(_) => "confirmed",
            Self::Different(_) => "different",
            Self::Untried(_) | Self::Undecided(_) => "untried",
        }
    }

    pub fn seen(&self) -> &str {
        let (Self::Confirmed(seen)
        | Self::Untried(seen)
        | Self::Undecided(seen)
        | Self::Different(Finding { seen, .. })) = self;
        seen
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.word(), self.seen())
    }
}
