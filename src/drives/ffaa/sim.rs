//! A simulated six-axis pulse controller. `frames.rs` cites the manual for each code and layout.

mod replay;

use serde_json::json;

use crate::{
    axis::Wiring,
    drive_kit::pulse::sim::{Framer, PULSE_LIMITS_FOLLOW_STOP_MODE, Rates, little_endian, sum_is_right},
    sim::{
        COMPLAINT, DriveSpec, Frames, Goal, MotorInUse, Quirk, Shaft, SimulatedDrive, quirks,
        quirks::IGNORES_STOPS,
    },
};

quirks! {
    /// Six-axis: while a motor homes, c5 says that all rest, instead of nothing
    FFAA_LIES_WHILE_HOMING = "ffaa-lies-while-homing",
    /// Six-axis: c5 works during an endless run
    FFAA_ANSWERS_WHILE_ENDLESS = "ffaa-answers-while-endless",
    /// Six-axis: no 3f follows a stop command
    FFAA_NO_STEPS_AFTER_STOP = "ffaa-no-steps-after-stop",
    /// Six-axis: a stop does not cancel a move that waits for its input
    FFAA_STOP_KEEPS_WAITING_MOVE = "ffaa-stop-keeps-waiting-move",
    /// Six-axis: motor 6 counts toward the four that run at once
    FFAA_FOUR_OF_SIX = "ffaa-four-of-six",
    /// Six-axis: it works again 0.1 s after a power cut
    FFAA_STARTS_QUICKLY = "ffaa-starts-quickly",
    /// Six-axis: switching an output does not cancel a switch that waits for an input
    FFAA_KEEPS_WAITING_OUTPUT = "ffaa-keeps-waiting-output",
}

#[derive(Clone, Copy, serde::Serialize)]
struct StoredSettings {
    steps_per_turn: u32,
    distance: u32,
    reverse: bool,
    start_hz: u32,
    ramp_hz: u32,
    rpm: u32,
    home_timeout_ms: u32,
    home_reverse: bool,
    home_rpm: u32,
}

/// The manual gives no factory values. These are from its examples (1.2 to 1.5, 1.8, 1.9).
const FACTORY: StoredSettings = StoredSettings {
    steps_per_turn: 1600,
    distance: 1600,
    reverse: false,
    start_hz: 50,
    ramp_hz: 50,
    rpm: 200,
    home_timeout_ms: 0,
    home_reverse: false,
    home_rpm: 200,
};

#[derive(Clone, Copy, Default, PartialEq)]
enum Activity {
    #[default]
    None,
    Waiting {
        start: u8,
        stop: u8,
    },
    /// `counted`: it ends with `3f`.
    Move {
        counted: bool,
        stop: u8,
        from: f64,
    },
    Home {
        input: u8,
        until: f64,
    },
}

#[derive(Clone, Copy, Default)]
struct Motor {
    job: Activity,
    /// The stepper driver behind it, which is what really decides how far a pulse turns the shaft.
    pulses_per_turn: f64,
    wiring: Wiring,
    reports: bool,
    stops_at_once: bool,
    stopped_by_input: bool,
    stopped_by_command: bool,
}

struct Controller {
    quirks: Vec<Quirk>,
    framer: Framer,
    baud: u32,
    shafts: [Shaft; 6],
    channels: [Motor; 6],
    ram: [StoredSettings; 6],
    flash: [StoredSettings; 6],
    forced_inputs: u16,
    told_inputs: u16,
    outputs: u16,
    /// Output, level, and the input that it waits for.
    waiting_outputs: Vec<(u8, u8, u8)>,
}

pub fn build(plan: &DriveSpec<'_>) -> Box<dyn SimulatedDrive> {
    let mut channels = [Motor { pulses_per_turn: 1600.0, ..Motor::default() }; 6];
    for &MotorInUse { number: motor, wiring, steps_per_rev: steps } in &plan.motors {
        channels[usize::from(motor - 1)] =
            Motor { wiring, pulses_per_turn: steps.unwrap_or(1600.0), ..Motor::default() };
    }
    Box::new(Controller {
        quirks: plan.quirks.to_vec(),
        framer: Framer::new(plan.quirks),
        baud: plan.baud,
        shafts: Default::default(),
        channels,
        ram: [FACTORY; 6],
        flash: [FACTORY; 6],
        forced_inputs: 0,
        told_inputs: 0,
        outputs: 0,
        waiting_outputs: Vec::new(),
    })
}

fn reply(bytes: [u8; 4]) -> Vec<u8> {
    [[0xFF, 0xAA, 0].as_slice(), &bytes].concat()
}

fn bits_reply(command: u8, bits: u16) -> Vec<u8> {
    reply([command, 0, (bits >> 8) as u8, bits as u8])
}

impl Controller {
    fn inputs(&self) -> u16 {
        let switches = self.channels.iter().zip(&self.shafts).flat_map(|(Motor { wiring, .. }, shaft)| {
            [
                (wiring.home, shaft.on_home()),
                (wiring.limit_forward, shaft.on_limit(1.0)),
                (wiring.limit_reverse, shaft.on_limit(-1.0)),
            ]
        });
        switches
            .filter_map(|(input, on)| input.filter(|_| on))
            .fold(self.forced_inputs, |bits, input| bits | 1 << (input - 1))
    }

    fn is_on(&self, input: u8) -> bool {
        (1..=13).contains(&input) && self.inputs() >> (input - 1) & 1 == 1
    }

    fn set_speed(&mut self, motor: usize, rpm: u32) {
        let settings = &self.ram[motor];
        let top = f64::from(rpm) / 60.0 * f64::from(settings.steps_per_turn);
        let rates = Rates { start: settings.start_hz.into(), ramp: settings.ramp_hz.into(), top };
        rates.apply(&mut self.shafts[motor], self.channels[motor].pulses_per_turn, &self.quirks);
    }

    fn start(&mut self, motor: usize, job: Activity, goal: Goal, rpm: u32) {
        // Four at once, and never 3 with 5 (introduction). The manual does not say what one more does.
        let runs = |other: usize| self.shafts[other].moving();
        let counted = if self.quirks.contains(&FFAA_FOUR_OF_SIX) { 6 } else { 5 };
        let crowded = motor < counted && (0..counted).filter(|other| runs(*other)).count() >= 4;
        if runs(motor) || crowded || (motor == 2 && runs(4)) || (motor == 4 && runs(2)) {
            return;
        }
        self.set_speed(motor, rpm);
        self.shafts[motor].goal = goal;
        self.channels[motor] =
            Motor { job, stopped_by_input: false, stopped_by_command: false, ..self.channels[motor] };
    }

    fn start_move(&mut self, motor: usize, steps: u32, reverse: bool, counted: bool, stop: u8) {
        self.shafts[motor].lost_turns = 0.0;
        let (from, turns) =
            (self.shafts[motor].turns, f64::from(steps) / self.channels[motor].pulses_per_turn);
        self.start(
            motor,
            Activity::Move { counted, stop, from },
            Goal::To(if reverse { from - turns } else { from + turns }),
            self.ram[motor].rpm,
        );
    }

    fn run_stored(&mut self, motor: usize, stop: u8) {
        self.start_move(motor, self.ram[motor].distance, self.ram[motor].reverse, false, stop);
    }

    fn stop(&mut self, motor: usize, at_once: bool) {
        if self.quirks.contains(&IGNORES_STOPS) {
            return;
        }
        let channel = &mut self.channels[motor];
        if matches!(channel.job, Activity::Waiting { .. })
            && !self.quirks.contains(&FFAA_STOP_KEEPS_WAITING_MOVE)
        {
            channel.job = Activity::None;
        }
        channel.stopped_by_command = true;
        // Motor 6 has no stop mode (addition 5). The manual does not say how it stops.
        self.shafts[motor].stop(at_once || channel.stops_at_once || motor == 5);
    }

    /// False for a command that it does not know.
    fn order(&mut self, motor: usize, command: u8, data: &[u8], clock: f64) -> bool {
        let settings = &mut self.ram[motor];
        match command {
            0x01 => {}
            0x02 => settings.steps_per_turn = little_endian(&data[..3]),
            0x03 => settings.distance = little_endian(&data[..3]),
            0x04 => (settings.reverse, settings.start_hz) = (data[0] == 1, little_endian(&data[1..3])),
            0x05 => {
                (settings.ramp_hz, settings.rpm) = (little_endian(&data[..2]), little_endian(&data[2..]));
                if motor < 5 && self.channels[motor].job != Activity::None {
                    self.set_speed(motor, little_endian(&data[2..]));
                }
            }
            0x06 => self.stop(motor, false),
            0x08 => settings.home_timeout_ms = little_endian(&data[..3]),
            0x09 if data[0] == 0 => self.run_stored(motor, data[1]),
            0x09 if self.shafts[motor].moving() => {}
            0x09 => self.channels[motor].job = Activity::Waiting { start: data[0], stop: data[1] },
            0x0A => (settings.home_reverse, settings.home_rpm) = (data[0] == 1, little_endian(&data[1..3])),
            0x0D => self.channels[motor].reports = data[0] == 1,
            0x0E if motor < 5 => self.channels[motor].stops_at_once = data[0] == 1,
            // A timeout of 0 keeps it from homing, but counts only with an input (1.9).
            0x0F if data[0] != 0 && settings.home_timeout_ms == 0 => {}
            0x0F => {
                let until = if data[0] == 0 {
                    f64::INFINITY
                } else {
                    clock + f64::from(settings.home_timeout_ms) / 1000.0
                };
                let (goal, rpm) =
                    (Goal::Run(if settings.home_reverse { -1.0 } else { 1.0 }), settings.home_rpm);
                self.start(motor, Activity::Home { input: data[0], until }, goal, rpm);
            }
            0x1F | 0x2F => self.start_move(motor, little_endian(&data[..3]), command == 0x2F, true, data[3]),
            _ => return false,
        }
        true
    }

    fn switch(&mut self, output: u8, level: u8, frames: &mut Frames) {
        let (mask, before) = (if output == 0x0F { 0xFFF } else { 1 << (output - 1) }, self.outputs);
        self.outputs = if level == 1 { before | mask } else { before & !mask };
        frames.extend((self.outputs != before).then(|| bits_reply(0xB5, self.outputs)));
    }

    /// `c5` is not processed during homing (addition 2), which may mean silence or a wrong answer.
    fn motors_reply(&self) -> Option<Vec<u8>> {
        let endless_is_fine = self.quirks.contains(&FFAA_ANSWERS_WHILE_ENDLESS);
        if self.channels.iter().any(
            |channel| matches!(channel.job, Activity::Home { input, .. } if input != 0 || !endless_is_fine),
        ) {
            return self.quirks.contains(&FFAA_LIES_WHILE_HOMING).then(|| reply([0xC5, 0x11, 0x11, 0x11]));
        }
        let pair = |first: usize| {
            u8::from(!self.shafts[first].moving()) * 16 + u8::from(!self.shafts[first + 1].moving())
        };
        Some(reply([0xC5, pair(0), pair(2), pair(4)]))
    }

    fn request(&mut self, frame: &[u8], clock: f64, replies: &mut Frames) {
        let (target, command, data) = (frame[3], frame[4], &frame[5..9]);
        match (target, command) {
            (1..=6, _) if self.order(usize::from(target - 1), command, data, clock) => {
                replies.push(reply([target, command, 0, 0]))
            }
            (9, 0x09) => {
                [0, 1, if data[0] == 0 { 2 } else { 4 }, 3, 5]
                    .into_iter()
                    .for_each(|motor| self.run_stored(motor, 0));
                replies.push(reply([9, 9, 0, 0]));
            }
            (9, 0x06) => {
                (0..6).for_each(|motor| self.stop(motor, true));
                replies.push(reply([9, 6, 0, 0]));
            }
            (0, 0x0B) => replies.push(reply([0, 0x0B, data[0], self.is_on(data[0]).into()])),
            (0, 0x0C) if matches!(data[0], 1..=12 | 0x0F) => {
                replies.push(reply([0, 0x0C, data[0], data[1]]));
                if data[2] != 0 || !self.quirks.contains(&FFAA_KEEPS_WAITING_OUTPUT) {
                    self.waiting_outputs.retain(|(output, ..)| *output != data[0]);
                }
                if data[2] == 0 {
                    self.switch(data[0], data[1], replies)
                } else {
                    self.waiting_outputs.push((data[0], data[1], data[2]))
                }
            }
            (0xA5, 0) => replies.push(bits_reply(0xA5, self.inputs())),
            (0xB5, 0) => replies.push(bits_reply(0xB5, self.outputs)),
            (0xBC, 0) => {
                self.flash = self.ram;
                replies.push(reply([0xBC, 0, 0, 0]));
            }
            (0xC5, 0) => replies.extend(self.motors_reply()),
            _ => {}
        }
    }

    /// The offsets follow from the list in 2.1.
    fn set_up(&mut self, frame: &[u8], replies: &mut Frames) {
        let (motor, field) =
            (frame[3], |from: usize, length: usize| little_endian(&frame[from..from + length]));
        if let (Some(settings), 1) = (self.ram.get_mut(usize::from(motor).wrapping_sub(1)), frame[4]) {
            *settings = StoredSettings {
                steps_per_turn: field(8, 3),
                distance: field(11, 3),
                reverse: frame[14] == 1,
                start_hz: field(15, 2),
                ramp_hz: field(17, 2),
                rpm: field(19, 2),
                home_timeout_ms: field(21, 3),
                home_reverse: frame[24] == 1,
                home_rpm: field(25, 2),
            };
            replies.push(vec![0xFF, 0xBB, 0, motor, 1, 0x31, 0]);
        }
    }

    fn tick_motor(&mut self, motor: usize, clock: f64) -> Option<Vec<u8>> {
        let job = self.channels[motor].job;
        match job {
            Activity::None => return None,
            Activity::Waiting { start, stop } => {
                if self.is_on(start) {
                    self.run_stored(motor, stop);
                }
                return None;
            }
            Activity::Move { stop: input, .. } | Activity::Home { input, .. } if self.is_on(input) => {
                let ramps = self.quirks.contains(&PULSE_LIMITS_FOLLOW_STOP_MODE)
                    && !self.channels[motor].stops_at_once
                    && motor < 5;
                self.channels[motor].stopped_by_input = true;
                self.shafts[motor].stop(!ramps);
                self.shafts[motor].tick();
            }
            Activity::Home { until, .. } if clock >= until => self.shafts[motor].stop(true),
            _ => self.shafts[motor].tick(),
        }
        if self.shafts[motor].moving() {
            return None;
        }
        self.channels[motor].job = Activity::None;
        let (channel, number) = (self.channels[motor], motor as u8 + 1);
        match job {
            Activity::Move { counted: true, from, .. } => {
                let shaft = &mut self.shafts[motor];
                let start = from - shaft.lost_turns;
                let steps = ((shaft.turns - start) * channel.pulses_per_turn).round();
                shaft.turns = start + steps / channel.pulses_per_turn;
                let [a, b, c, _] = (steps.abs() as u32).to_le_bytes();
                (!channel.stopped_by_command || !self.quirks.contains(&FFAA_NO_STEPS_AFTER_STOP))
                    .then(|| vec![0xFF, 0xAA, number, 0x3F, a, b, c])
            }
            // `0d` governs these reports (addition 8). The manual does not say that it governs `3f`.
            _ if !channel.reports || channel.stopped_by_command => None,
            Activity::Home { .. } => Some(reply([number, 0x0F, 1, channel.stopped_by_input.into()])),
            _ => Some(reply([number, 0x09, 1, channel.stopped_by_input.into()])),
        }
    }
}

impl SimulatedDrive for Controller {
    fn hear(&mut self, bytes: &[u8], clock: f64, replies: &mut Frames) {
        for frame in self.framer.cut(bytes, |first| if first.starts_with(&[0xFF, 0xBB]) { 31 } else { 10 }) {
            // A wrong header gets the complaint, and any other mistake silence (2.2).
            match frame[..] {
                [0xFF, 0xAA, 0, ..] if sum_is_right(&frame) => self.request(&frame, clock, replies),
                [0xFF, 0xBB, 0, ..] if sum_is_right(&frame) => self.set_up(&frame, replies),
                [0xFF, 0xAA | 0xBB, ..] => {}
                _ => replies.push(COMPLAINT.to_vec()),
            }
        }
    }

    fn tick(&mut self, clock: f64, unasked: &mut Frames) {
        let inputs = self.inputs();
        if std::mem::replace(&mut self.told_inputs, inputs) != inputs {
            unasked.push(bits_reply(0xA6, inputs));
        }
        for (output, level, input) in std::mem::take(&mut self.waiting_outputs) {
            if self.is_on(input) {
                self.switch(output, level, unasked);
                unasked.push(reply([0, 0x0C, output, 2]));
            } else {
                self.waiting_outputs.push((output, level, input));
            }
        }
        unasked.extend((0..6).filter_map(|motor| self.tick_motor(motor, clock)));
    }

    fn active(&self) -> bool {
        self.channels.iter().any(|channel| channel.job != Activity::None)
            || !self.waiting_outputs.is_empty()
            || self.inputs() != self.told_inputs
    }

    fn power_up(&mut self, _: f64) {
        // The reports and the stop mode are not among what is saved (1.14).
        (self.ram, self.outputs) = (self.flash, 0);
        self.waiting_outputs.clear();
        self.framer.clear();
        self.channels = self.channels.map(|Motor { wiring, pulses_per_turn, .. }| Motor {
            wiring,
            pulses_per_turn,
            ..Motor::default()
        });
    }

    /// The manual does not say. One value is above `MAY_RESTART_IN`, the other between that and `BOOT_TIME`.
    fn boot_time(&self) -> f64 {
        if self.quirks.contains(&FFAA_STARTS_QUICKLY) { 0.1 } else { 1.0 }
    }

    fn shafts(&mut self) -> &mut [Shaft] {
        &mut self.shafts
    }

    fn baud(&mut self) -> &mut u32 {
        &mut self.baud
    }

    fn describe(&self) -> serde_json::Value {
        json!({ "inputs": self.inputs(), "outputs": self.outputs, "ram": self.ram, "flash": self.flash })
    }

    fn set_input(&mut self, number: u8, on: bool) {
        if (1..=13).contains(&number) {
            self.forced_inputs = self.forced_inputs & !(1 << (number - 1)) | u16::from(on) << (number - 1);
        }
    }
}
