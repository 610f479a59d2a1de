//! Decides whether a command may run, and what it becomes. Changes nothing, so that a group can
//! ask all of its members before it starts one.

use super::{
    Adjustment, Axis, Brake, Client, Command, CommandCode, CommandError as Error, Direction, Legs, Profile,
    Purpose, Refusal, Rpm, StopOrder,
    machine::{MAX_ADJUSTMENTS, MotionKind, PendingAdjustment, Task},
    moves::Aim,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Plan {
    /// What was asked for is so already.
    Nothing,
    Enable,
    Stop(StopOrder),
    Home(Rpm),
    /// `Home`, once the members before it in its group are done.
    AwaitHoming,
    Move {
        target: f64,
        purpose: Purpose,
        legs: Legs,
    },
    /// A move that rounds to no step.
    Stay {
        target: f64,
        purpose: Purpose,
    },
    Teach {
        number: u8,
        position: f64,
    },
    Run(Direction, Profile),
    SetPosition(f64),
    Save,
    Adjustment(Adjustment),
}

impl Axis {
    pub fn plan(&self, client: &Client, command: Command) -> Result<Plan, Refusal> {
        let Command { code, setpoints } = command;
        if !code.is_stop_or_disable() {
            self.may_be_used_by(client)?;
        }
        match code {
            CommandCode::Stop => Ok(Plan::Stop(StopOrder::with(Brake::Ramp))),
            CommandCode::QuickStop => Ok(Plan::Stop(StopOrder::with(Brake::Quick))),
            CommandCode::Disable => {
                Ok(Plan::Stop(StopOrder { torque_off: true, ..StopOrder::with(Brake::Ramp) }))
            }
            CommandCode::Reset if self.fault.is_none() => Ok(Plan::Nothing),
            CommandCode::Reset => match self.task {
                Task::Stop { overdue: true, .. } => Err(Error::Fault.because("the drive has not stopped")),
                _ => Ok(Plan::Stop(StopOrder { reset_fault: true, ..StopOrder::default() })),
            },
            CommandCode::Enable => self.plan_enable(),
            CommandCode::Home => self.plan_home(),
            CommandCode::MoveAbsolute | CommandCode::MoveTogether => self.plan_move(Aim::Absolute, setpoints),
            CommandCode::MoveRelative => self.plan_move(Aim::Relative, setpoints),
            CommandCode::MoveToPreset => self.plan_preset_move(setpoints),
            CommandCode::TeachPreset => self.plan_teaching(setpoints.option),
            CommandCode::MoveVelocity => self.plan_run(setpoints),
            CommandCode::ChangeVelocity => self.plan_speed(setpoints.velocity),
            CommandCode::SetPosition => {
                self.require_no_fault()?;
                self.require_rest()?;
                self.require_within_lap(setpoints.position)?;
                Ok(Plan::SetPosition(self.coordinate(setpoints.position)?))
            }
            CommandCode::SaveParameters => {
                self.require_rest()?;
                if self.settings.capabilities.saves_in_silence && (self.enabled || !self.sample.limp) {
                    return Err(Error::Busy
                        .because("this drive saves only with no torque; secure its load and send Disable"));
                }
                Ok(Plan::Save)
            }
        }
    }

    pub fn plan_parameter(&self, client: &Client, index: u8, value: i64) -> Result<Plan, Refusal> {
        let value = self.settings.capabilities.parameter(index).ok_or(Error::NotSupported)?.check(value)?;
        self.may_be_used_by(client)?;
        if self.in_motion() || self.awaits_homing() {
            return Err(Error::Busy.because("parameters change only at rest"));
        }
        let about_to_change = |each: &PendingAdjustment| matches!(each.adjustment, Adjustment::Parameter { index: other, .. } if other == index);
        if self.parameter(index) == Some(value) && !self.adjustments.iter().any(about_to_change) {
            return Ok(Plan::Nothing);
        }
        self.plan_adjustment(Adjustment::Parameter { index, value })
    }

    pub fn plan_outputs(
        &self,
        client: &Client,
        mask: u16,
        values: u16,
        when: Option<u8>,
        is_so_already: bool,
    ) -> Result<Plan, Refusal> {
        let capabilities = &self.settings.capabilities;
        if capabilities.outputs == 0 || (when.is_some() && !capabilities.outputs_can_wait) {
            return Err(Error::NotSupported.into());
        }
        if mask == 0
            || mask >> capabilities.outputs != 0
            || when.is_some_and(|input| !(1..=capabilities.inputs).contains(&input))
        {
            let (outputs, inputs) = (capabilities.outputs, capabilities.inputs);
            return Err(
                Error::OutOfRange.because(format!("the drive has {outputs} outputs and {inputs} inputs"))
            );
        }
        self.may_be_used_by(client)?;
        if when.is_none() && is_so_already {
            return Ok(Plan::Nothing);
        }
        self.plan_adjustment(Adjustment::Outputs { mask, values: values & mask, when })
    }

    /// As [`Self::plan_outputs`] for the gateway's own write of safe states, which no owner can refuse.
    pub fn plan_safe_outputs(&self, mask: u16, values: u16) -> Result<Plan, Refusal> {
        self.plan_adjustment(Adjustment::Outputs { mask, values: values & mask, when: None })
    }

    /// As far as this axis knows, they are at these levels and nothing is about to switch them.
    pub fn has_outputs(&self, mask: u16, values: u16) -> bool {
        self.adjustments.iter().all(|each| !matches!(each.adjustment, Adjustment::Outputs { .. }))
            && mask & (!self.sample.outputs_known | (values ^ self.sample.outputs)) == 0
    }

    fn plan_adjustment(&self, adjustment: Adjustment) -> Result<Plan, Refusal> {
        if self.adjustments.len() >= MAX_ADJUSTMENTS {
            return Err(Error::Busy.because("too many writes are waiting for the drive"));
        }
        Ok(Plan::Adjustment(adjustment))
    }

    fn plan_enable(&self) -> Result<Plan, Refusal> {
        self.require_no_fault()?;
        match self.task {
            Task::Stop { stop_order, .. } if stop_order.torque_off => {
                Err(Error::Busy.because("it is being disabled"))
            }
            Task::Idle if self.enabled && self.holds_its_settings() => Ok(Plan::Nothing),
            Task::Idle | Task::Enable => Ok(Plan::Enable),
            _ if self.enabled => Ok(Plan::Nothing),
            _ => Err(Error::Busy.into()),
        }
    }

    fn holds_its_settings(&self) -> bool {
        !self.settings.capabilities.has_panel
            && self.settings.parameters.iter().all(|(index, value)| self.parameter(*index) == Some(*value))
    }

    fn plan_home(&self) -> Result<Plan, Refusal> {
        if let Some(key) = self.settings.capabilities.homing_needs {
            return Err(Error::NotSupported.because(format!("homing needs `{key}` in the file")));
        }
        let capabilities = &self.settings.capabilities;
        let direction_value = capabilities.home_direction_parameter.and_then(|index| self.parameter(index));
        if let Some(conflict) = self.settings.describe_one_way_conflict(direction_value) {
            return Err(Error::NotSupported.because(conflict));
        }
        self.require_enabled()?;
        self.require_rest()?;
        Ok(Plan::Home(self.settings.home_speed(&self.scale)?))
    }

    fn plan_speed(&self, velocity: f64) -> Result<Plan, Refusal> {
        if !self.settings.capabilities.change_velocity {
            return Err(Error::NotSupported.into());
        }
        self.require_enabled()?;
        let speed = self.limit_speed(self.settings.speed(&self.scale, nonzero(velocity)?)?);
        match &self.task {
            Task::Motion(motion) if motion.kind != MotionKind::Homing => {
                Ok(Plan::Adjustment(Adjustment::Speed(speed)))
            }
            Task::Idle => Err(Error::NotMoving.into()),
            _ => Err(Error::Busy.into()),
        }
    }

    fn may_be_used_by(&self, client: &Client) -> Result<(), Refusal> {
        match &self.owner {
            Some(owner) if !owner.is_same_owner(client) => {
                Err(Error::NotOwner.because(format!("{owner} holds the watchdog")))
            }
            _ if !self.online => Err(Error::Offline.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn require_no_fault(&self) -> Result<(), Refusal> {
        self.fault.map_or(Ok(()), |fault| Err(fault.as_refusal()))
    }

    pub(super) fn require_enabled(&self) -> Result<(), Refusal> {
        self.require_no_fault()?;
        if self.enabled { Ok(()) } else { Err(Error::Disabled.into()) }
    }

    pub(super) fn require_rest(&self) -> Result<(), Refusal> {
        // A parameter on its way may change the scale that a command is converted with.
        let rescaling =
            self.adjustments.iter().any(|each| matches!(each.adjustment, Adjustment::Parameter { .. }));
        let pushed = self.sample.moving && !(self.enabled && self.settings.capabilities.yields);
        if matches!(self.task, Task::Idle) && !pushed && !rescaling {
            Ok(())
        } else {
            Err(Error::Busy.into())
        }
    }
}

pub(super) fn nonzero(velocity: f64) -> Result<f64, Refusal> {
    if velocity == 0.0 { Err(Error::OutOfRange.because("the velocity must not be 0")) } else { Ok(velocity) }
}
