//! Writes to coils: a client's buttons, and the drive's outputs.

use tokio_modbus::ExceptionCode;

use super::{
    Service,
    buttons::{Action, CoilFunction},
    service::{ClientState, Connection},
    units::{Cell, Unit},
};
use crate::{
    axis::{CommandCode, Ticket},
    map::{Button, Field, ModbusTable},
    plant::{BlockRequest, JogLimits, SetpointSource, Target},
};

impl Service {
    pub(super) fn write_coils(
        &self,
        connection: &mut Connection,
        unit: &Unit,
        first: u16,
        levels: &[bool],
        function: CoilFunction,
    ) -> Result<Vec<Ticket>, ExceptionCode> {
        let config = self.gateway.latest_config();
        let is_declared = |cell: &&Cell| match (cell.field, unit.target_of(cell)) {
            (Field::Button(Button::Preset(number)), Target::Axis(axis)) => {
                config.axes[axis].settings.preset(number.into()).is_some()
            }
            _ => true,
        };
        let all = unit.cells(ModbusTable::Coil, first, levels.len())?;
        let (cells, undeclared): (Vec<_>, Vec<_>) = all.iter().partition(is_declared);
        let is_on = |cell: &Cell| levels[usize::from(cell.address - first)];
        if !undeclared.is_empty() {
            // A reload can declare them, and so make the request acceptable. Its ones must then start nothing.
            let is_refused = undeclared.iter().any(is_on);
            let unheeded = |button| {
                let is_its = |cell: &Cell| cell.field == Field::Button(button);
                undeclared.iter().any(is_its)
                    || (is_refused && cells.iter().any(|cell| is_its(cell) && is_on(cell)))
            };
            self.update(connection.peer.address, |client, _, _| {
                client.buttons.entry(unit.target).or_default().forget(unheeded)
            });
        }
        // A master that writes whole bytes has zeros for the gaps.
        let sets_a_gap =
            levels.iter().filter(|on| **on).count() > cells.iter().filter(|cell| is_on(cell)).count();
        let (mut buttons, mut mask, mut values) = (Vec::new(), 0, 0);
        for cell in &cells {
            match cell.field {
                Field::Button(button) => buttons.push((button, is_on(cell))),
                Field::DigitalOutput(bit) => {
                    mask |= 1 << bit;
                    values |= u16::from(is_on(cell)) << bit;
                }
                _ => {}
            }
        }
        if sets_a_gap {
            buttons.retain(only_stops);
        }
        if !buttons.is_empty() {
            self.write_buttons(connection, unit.target, &buttons, function);
        }
        if sets_a_gap || (cells.is_empty() && function == CoilFunction::Single) {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let client = &connection.state.client;
        Ok(match unit.target {
            Target::Axis(axis) if mask != 0 => {
                vec![self.gateway.update(|plant| plant.write_outputs(axis, client, mask, values, None))]
            }
            _ => Vec::new(),
        })
    }

    fn write_buttons(
        &self,
        connection: &mut Connection,
        target: Target,
        levels: &[(Button, bool)],
        function: CoilFunction,
    ) {
        self.update(connection.peer.address, |client, plant, now| {
            let buttons = client.buttons.entry(target).or_default();
            let detect_edge = |&(button, is_on): &(Button, bool)| {
                let own_level = connection.coil_levels.insert((target, button), is_on);
                (button, buttons.write(button, is_on, (&connection.state.client, own_level), function))
            };
            let edges: Vec<_> = levels.iter().map(detect_edge).collect();
            let members: Vec<_> = plant.members(target).into_iter().map(|axis| plant.axis(axis)).collect();
            let mut actions = buttons.select_actions(&edges, &members);
            // The last one stays in the status, and a refusal is what its client must learn of.
            actions.sort_by_key(|action| matches!(action, Action::Refuse(..)));
            let request =
                &mut BlockRequest { plant, connection: &mut connection.state, protocol: self, target, now };
            actions.into_iter().for_each(|action| execute_action(action, client, request));
        });
    }
}

fn execute_action(action: Action, client: &mut ClientState, request: &mut BlockRequest<'_>) {
    let target = request.target;
    let mut run = |request: &mut BlockRequest<'_>, code, source| {
        client.blocks.run_command(request, code, source, |plant, client, setpoints| {
            plant.command(target, client, code, setpoints)
        })
    };
    let (button, tickets) = match (action, target) {
        (Action::EndJog, _) => return drop(run(request, CommandCode::Stop, SetpointSource::Block)),
        (Action::ExtendJog, Target::Axis(axis)) => {
            let duration = request.plant.axis(axis).settings.jog_max_duration;
            return request.plant.extend_jog(axis, &request.connection.client, duration, request.now);
        }
        (Action::ExtendJog, _) => return,
        (Action::Refuse(button, refusal), _) => {
            return client.blocks.refuse_command(request, button.code(), &refusal);
        }
        (Action::Run(button @ (Button::JogPositive | Button::JogNegative)), Target::Axis(axis)) => {
            let own = request.plant.axis(axis);
            let velocity =
                if button == Button::JogPositive { own.jog_velocity() } else { -own.jog_velocity() };
            let limits =
                JogLimits { timeout: own.settings.jog_timeout, max_duration: own.settings.jog_max_duration };
            let tickets =
                client.blocks.run_command(request, button.code(), SetpointSource::Jog, |plant, client, _| {
                    plant.start_jog(axis, client, velocity, limits)
                });
            (button, tickets)
        }
        (Action::Run(button @ Button::Preset(number)), _) => {
            (button, run(request, button.code(), SetpointSource::Preset(number)))
        }
        (Action::Run(button), _) => (button, run(request, button.code(), SetpointSource::Block)),
    };
    client.buttons.entry(target).or_default().record_tickets(button, tickets);
}

/// What is obeyed even of a request that gets an exception.
const fn only_stops(&(button, is_on): &(Button, bool)) -> bool {
    match button {
        Button::Command(code) => is_on && code.is_stop_or_disable(),
        Button::JogPositive | Button::JogNegative => !is_on,
        Button::Preset(_) => false,
    }
}
