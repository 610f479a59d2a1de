//! Commands to one axis, a group or all axes, and the rules that span more than one axis.

use super::{Plant, Target};
use crate::{
    axis::{Client, Command, CommandCode, CommandError, Flag, Plan, Refusal, Setpoints, StopOrder, Ticket},
    support::now,
};

impl Plant {
    /// One ticket for each member. `setpoints` has an entry for each member that uses any.
    pub fn command(
        &mut self,
        target: Target,
        client: &Client,
        code: CommandCode,
        setpoints: &[Setpoints],
    ) -> Vec<Ticket> {
        let members = self.members(target);
        let command =
            |member: usize| Command { code, setpoints: setpoints.get(member).copied().unwrap_or_default() };
        let commands: Vec<_> =
            members.iter().enumerate().map(|(member, axis)| (*axis, command(member))).collect();
        if !target.takes(code) {
            let takers = match (Target::Axis(0).takes(code), Target::Group(0).takes(code)) {
                (true, true) => "axes and groups",
                (true, false) => "single axes",
                (false, _) => "groups",
            };
            let refusal = CommandError::NotSupported.because(format!("{code} is for {takers}"));
            return self.refuse(target, client, Some(code), &refusal);
        }
        match target {
            Target::Group(group) if code == CommandCode::Home => {
                return self.home_group(group, client, &commands);
            }
            Target::Group(_) if code.starts_motion() => return self.move_group(client, code, &commands),
            _ => {}
        }
        let mut stopped_drives = Vec::new();
        let mut tickets = Vec::new();
        for (axis, command) in commands {
            let mut plan = self.plan(axis, client, command, &[]);
            if code == CommandCode::Reset && plan.is_ok() {
                self.unlock_outputs(axis, client);
            }
            let drive = self.config.axes[axis].drive_key();
            if target == Target::All
                && code == CommandCode::QuickStop
                && !stopped_drives.contains(&drive)
                && let Ok(Plan::Stop(stop_order)) = &mut plan
            {
                *stop_order = StopOrder { whole_drive: true, ..*stop_order };
                stopped_drives.push(drive);
            }
            tickets.push(self.carry_out(axis, client, Some(code), command.to_string(), plan));
        }
        tickets
    }

    /// Records a request that is refused before any axis is asked.
    pub fn refuse(
        &mut self,
        target: Target,
        client: &Client,
        code: Option<CommandCode>,
        refusal: &Refusal,
    ) -> Vec<Ticket> {
        let what = code.map_or("an unknown command", CommandCode::name);
        let members = self.members(target);
        members
            .into_iter()
            .map(|axis| self.carry_out(axis, client, code, what.to_owned(), Err(refusal.clone())))
            .collect()
    }

    /// Writes all of the parameters or, if one is refused, none.
    pub fn write_parameters(&mut self, axis: usize, client: &Client, values: &[(u8, i64)]) -> Vec<Ticket> {
        let capabilities = &self.config.axes[axis].settings.capabilities;
        let mut writes = Vec::new();
        for &(index, value) in values {
            let what = format!(
                "{} = {value}",
                capabilities.parameter(index).map_or("an unknown parameter", |parameter| parameter.name)
            );
            match self.unless_stale(client, self.axes[axis].plan_parameter(client, index, value)) {
                Err(refusal) => return vec![self.carry_out(axis, client, None, what, Err(refusal))],
                plan => writes.push((what, plan)),
            }
        }
        writes.into_iter().map(|(what, plan)| self.carry_out(axis, client, None, what, plan)).collect()
    }

    /// Bit 0 is output 1. With `when`, the drive switches once that input is on.
    pub fn write_outputs(
        &mut self,
        axis: usize,
        client: &Client,
        mask: u16,
        values: u16,
        when: Option<u8>,
    ) -> Ticket {
        // They are the whole drive's, and only the axis that switched them last is sure to know.
        let is_so_already =
            self.config.axes_of_drive(axis).all(|each| self.axes[each].has_outputs(mask, values));
        let plan = self
            .unless_stale(client, self.axes[axis].plan_outputs(client, mask, values, when, is_so_already));
        let may_write = self.require_unlocked_outputs(client);
        let records_write = plan.is_ok() && may_write.is_ok() && !self.closing;
        let plan =
            plan.and_then(|plan| if plan == Plan::Nothing { Ok(plan) } else { may_write.map(|()| plan) });
        if records_write {
            self.record_output_write(axis, client, mask);
        }
        let switched = (0..16)
            .filter(|bit| mask >> bit & 1 == 1)
            .map(|bit| format!("{} {}", bit + 1, if values >> bit & 1 == 1 { "on" } else { "off" }));
        let condition = when.map(|input| format!(" when input {input} is on")).unwrap_or_default();
        let what = format!("output {}{condition}", switched.collect::<Vec<_>>().join(", "));
        self.carry_out(axis, client, None, what, plan)
    }

    fn unless_stale(&self, client: &Client, plan: Result<Plan, Refusal>) -> Result<Plan, Refusal> {
        plan.and_then(|plan| {
            if plan == Plan::Nothing { Ok(plan) } else { self.require_in_service(client).map(|()| plan) }
        })
    }

    /// Refuses a request while the gateway exits, or just after it has stalled.
    fn require_in_service(&self, client: &Client) -> Result<(), Refusal> {
        if self.closing {
            return Err(CommandError::Busy.because("the gateway is shutting down"));
        }
        self.require_no_stall(client)
    }

    /// `starting`: the axes that start together with this one.
    pub(super) fn plan(
        &self,
        axis: usize,
        client: &Client,
        command: Command,
        starting: &[usize],
    ) -> Result<Plan, Refusal> {
        if !command.code.is_stop_or_disable() {
            self.require_in_service(client)?;
        }
        if command.code == CommandCode::Home {
            self.require_known_home_direction(axis)?;
        }
        let plan = self.axes[axis].plan(client, command)?;
        let own = &self.config.axes[axis];
        match plan {
            Plan::Home(_) | Plan::Move { .. } | Plan::Run(..) => {
                let runs = |other: &usize| {
                    *other == axis || starting.contains(other) || self.axes[*other].in_motion()
                };
                let motors: Vec<_> = self
                    .config
                    .axes_of_drive(axis)
                    .filter(runs)
                    .map(|other| self.config.axes[other].drive.motor_address().motor)
                    .collect();
                own.drive.clash(&motors).map_or(Ok(plan), |why| Err(CommandError::Busy.because(why)))
            }
            Plan::Stop(stop_order) => Ok(Plan::Stop(StopOrder { is_last: self.closing, ..stop_order })),
            Plan::Save => {
                match self.disturbed_by_saving(axis).find(|other| self.axes[*other].flag(Flag::Moving)) {
                    Some(other) => {
                        let name = &self.config.axes[other].settings.name;
                        Err(CommandError::Busy
                            .because(format!("this drive does not save while axis {name} moves")))
                    }
                    None => Ok(plan),
                }
            }
            _ => Ok(plan),
        }
    }

    /// The other motors of its drive or, if that saves in silence, of its bus.
    fn disturbed_by_saving(&self, axis: usize) -> impl Iterator<Item = usize> {
        let own = &self.config.axes[axis];
        self.config.axes_on(own.bus).filter(move |other| {
            own.settings.capabilities.saves_in_silence
                || self.config.axes[*other].drive_key() == own.drive_key()
        })
    }

    /// This axis is about to start.
    pub(super) fn interrupt_saving_for(&mut self, axis: usize) {
        for other in self.config.clone().axes_on(self.config.axes[axis].bus) {
            if self.axes[other].is_saving() && self.disturbed_by_saving(other).any(|each| each == axis) {
                self.axis_mut(other).give_up_saving();
            }
        }
    }

    pub(super) fn carry_out(
        &mut self,
        axis: usize,
        client: &Client,
        code: Option<CommandCode>,
        what: String,
        plan: Result<Plan, Refusal>,
    ) -> Ticket {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let ticket = Ticket::new(self.last_id, client.clone(), code, what);
        let starts_motion = matches!(plan, Ok(Plan::Home(_) | Plan::Move { .. } | Plan::Run(..)));
        if starts_motion {
            self.interrupt_saving_for(axis);
        }
        match plan {
            Ok(plan) => self.axis_mut(axis).start(plan, ticket.clone()),
            Err(refusal) => self.axis_mut(axis).refuse(ticket.clone(), refusal),
        }
        if starts_motion {
            self.acquire_motion_lease(axis, &ticket, now());
        }
        ticket
    }
}

impl Target {
    pub const fn takes(self, code: CommandCode) -> bool {
        let for_all = matches!(
            code,
            CommandCode::Enable
                | CommandCode::Disable
                | CommandCode::Reset
                | CommandCode::Stop
                | CommandCode::QuickStop
        );
        match self {
            Self::Axis(_) => !matches!(code, CommandCode::MoveTogether),
            Self::Group(_) => {
                for_all || code.is_absolute() || matches!(code, CommandCode::MoveRelative | CommandCode::Home)
            }
            Self::All => for_all,
        }
    }
}
