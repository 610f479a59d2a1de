//! A simulated SZZC two-axis pulse controller. Its work modes 1 to 4 only make it ignore moves.
//! `frames.rs` cites the manual for each code and layout.

mod replay;

use serde_json::json;

use crate::{
    drive_kit::pulse::sim::{Framer, PULSE_LIMITS_FOLLOW_STOP_MODE, Rates, little_endian, sum_is_right},
    sim::{COMPLAINT, DriveSpec, Frames, Goal, Quirk, Shaft, SimulatedDrive, quirks, quirks::IGNORES_STOPS},
};

quirks! {
    /// SZZC: a motor that a limit has stopped reads as moving until it is told to stop
    SZZC_MOVING_AT_LIMIT = "szzc-moving-at-limit",
    /// SZZC: the stop mode holds for motor 1 alone
    SZZC_STOP_MODE_PER_MOTOR = "szzc-stop-mode-per-motor",
    /// SZZC: arrival and limits are announced by an unknown frame
    SZZC_ANNOUNCES = "szzc-announces",
    /// SZZC: I1 and I2 are answered with sub-code 08
    SZZC_ONE_INPUT_CODE = "szzc-one-input-code",
    /// SZZC: a new direction takes 0.8 s to act
    SZZC_SLOW_DIRECTION = "szzc-slow-direction",
}

/// Owners report this of an old model; the manual has no such delay.
const SLOW_DIRECTION_SECONDS: f64 = 0.8;

#[derive(Clone, Copy, serde::Serialize)]
struct Motor {
    microsteps: u16,
    angle: u8,
    distance: u32,
    forward: bool,
    start_hz: u16,
    ramp_hz: u16,
    rpm: u16,
    home_on_power_up: u8,
}

#[derive(Clone, Copy, serde::Serialize)]
struct StoredSettings {
    motors: [Motor; 2],
    work_mode: u8,
    stop_mode: u8,
    jog_mode: u8,
}

/// The stepping, the rates and the speed are the defaults of 3.1, and the work mode that of 2.2. For the
/// rest the manual gives no factory value on the wire; they are from its examples (4.1).
const FACTORY: StoredSettings = StoredSettings {
    motors: [Motor {
        microsteps: 8,
        angle: 180,
        distance: 1600,
        forward: true,
        start_hz: 50,
        ramp_hz: 50,
        rpm: 200,
        home_on_power_up: 0,
    }; 2],
    work_mode: 0,
    stop_mode: 1,
    jog_mode: 0,
};

struct Controller {
    quirks: Vec<Quirk>,
    framer: Framer,
    id: u8,
    baud: u32,
    shafts: [Shaft; 2],
    /// The stepper drivers behind it, which really decide how far a pulse turns a shaft.
    pulses_per_turn: [f64; 2],
    ram: StoredSettings,
    flash: StoredSettings,
    /// When each motor's direction last changed.
    turned_at: [f64; 2],
    stuck_at_limit: [bool; 2],
    forced_inputs: [bool; 4],
    output: bool,
    leds: bool,
}

pub fn build(plan: &DriveSpec<'_>) -> Box<dyn SimulatedDrive> {
    let mut pulses_per_turn = [1600.0; 2];
    plan.motors.iter().for_each(|motor| {
        pulses_per_turn[usize::from(motor.number - 1)] = motor.steps_per_rev.unwrap_or(1600.0)
    });
    Box::new(Controller {
        quirks: plan.quirks.to_vec(),
        framer: Framer::new(plan.quirks),
        id: plan.address,
        baud: plan.baud,
        shafts: Default::default(),
        pulses_per_turn,
        ram: FACTORY,
        flash: FACTORY,
        turned_at: [f64::MIN; 2],
        stuck_at_limit: [false; 2],
        forced_inputs: [false; 4],
        output: false,
        leds: false,
    })
}

impl Controller {
    /// I3 and I4 are motor 1's, I1 and I2 motor 2's (3.1).
    fn on_limit(&self, motor: usize, sign: f64) -> bool {
        sign != 0.0
            && (self.shafts[motor].on_limit(sign)
                || self.forced_inputs[2 - 2 * motor + usize::from(sign < 0.0)])
    }

    fn apply_speed(&mut self, motor: usize) {
        let settings = self.ram.motors[motor];
        let hertz = f64::from(settings.rpm) / 60.0 * 36000.0 / f64::from(settings.angle.max(1))
            * f64::from(settings.microsteps);
        let rates = Rates {
            start: settings.start_hz.into(),
            ramp: settings.ramp_hz.into(),
            // Its highest pulse rate (1.1). The manual does not say what a higher speed does.
            top: hertz.min(50_000.0),
        };
        rates.apply(&mut self.shafts[motor], self.pulses_per_turn[motor], &self.quirks);
    }

    fn start(&mut self, motor: usize, goal: Goal) {
        if self.ram.work_mode == 0 && !self.shafts[motor].moving() {
            self.apply_speed(motor);
            self.shafts[motor].goal = goal;
        }
    }

    fn stop(&mut self, motor: usize) {
        let heeded = motor == 0 || !self.quirks.contains(&SZZC_STOP_MODE_PER_MOTOR);
        self.shafts[motor].stop(heeded && self.ram.stop_mode == 2);
    }

    /// As listed in 4.1.22.
    fn stored(&self) -> Vec<u8> {
        let block = |motor: &Motor| {
            let modes = [self.ram.work_mode, self.ram.stop_mode, motor.home_on_power_up, self.ram.jog_mode];
            let speeds = [motor.start_hz, motor.ramp_hz, motor.rpm, 0].map(u16::to_le_bytes).concat();
            [
                &motor.microsteps.to_le_bytes()[..],
                &[motor.angle, 0, 0, 0, 0],
                &motor.distance.to_le_bytes(),
                &[motor.forward.into()],
                &speeds,
                &modes,
                &[0; 6],
            ]
            .concat()
        };
        self.ram.motors.iter().flat_map(block).collect()
    }

    /// The last two bytes of the reply.
    fn order(&mut self, motor: usize, command: u8, data: &[u8], clock: f64) -> Option<[u8; 2]> {
        let (settings, word) =
            (&mut self.ram.motors[motor], |at: usize| little_endian(&data[at..at + 2]) as u16);
        match command {
            0x01 => (settings.microsteps, settings.angle) = (word(0), data[2]),
            0x02 => return Some([u8::from(!self.shafts[motor].moving() && !self.stuck_at_limit[motor]), 0]),
            0x03 => settings.distance = little_endian(&data[..3]),
            0x04 => {
                if settings.forward != (data[0] == 1) {
                    self.turned_at[motor] = clock;
                }
                (settings.forward, settings.start_hz) = (data[0] == 1, word(1));
            }
            0x05 => {
                (settings.ramp_hz, settings.rpm) = (word(0), word(2));
                self.apply_speed(motor);
            }
            0x06 if self.quirks.contains(&IGNORES_STOPS) => {}
            0x06 => {
                self.stuck_at_limit[motor] = false;
                self.stop(motor);
            }
            0x07 | 0x08 => self.start(motor, Goal::Run(if command == 0x07 { 1.0 } else { -1.0 })),
            0x09 => {
                let too_soon = self.quirks.contains(&SZZC_SLOW_DIRECTION)
                    && clock < self.turned_at[motor] + SLOW_DIRECTION_SECONDS;
                let turns = f64::from(settings.distance) / self.pulses_per_turn[motor]
                    * if settings.forward == too_soon { -1.0 } else { 1.0 };
                self.start(motor, Goal::To(self.shafts[motor].turns + turns));
            }
            0x0A => self.ram.work_mode = data[0],
            0x0B => self.ram.stop_mode = data[0],
            0x0C => settings.home_on_power_up = data[0],
            0x0D => self.ram.jog_mode = data[0],
            0x0E => self.flash = self.ram,
            0x0F => {}
            _ => return None,
        }
        Some([0, if (0x0A..=0x0D).contains(&command) { data[0] } else { 0 }])
    }

    fn io(&mut self, function: u8) -> Option<[u8; 2]> {
        match function {
            0 | 1 => self.leds = function == 1,
            2 | 3 => self.output = function == 2,
            8 | 9 => {
                let motor = usize::from(function - 8);
                let levels =
                    u8::from(self.on_limit(motor, 1.0)) * 0x0F + u8::from(self.on_limit(motor, -1.0)) * 0xF0;
                return Some([if self.quirks.contains(&SZZC_ONE_INPUT_CODE) { 8 } else { function }, levels]);
            }
            _ => return None,
        }
        Some([function, 0])
    }

    fn request(&mut self, frame: &[u8], clock: f64) -> Option<Vec<u8>> {
        let (id, target, command, data) = (frame[2], frame[3], frame[4], &frame[5..9]);
        if id == 0xBD {
            self.id = target;
        }
        let [first, second] = match (target, command) {
            _ if matches!(id, 0xBD | 0xBE) => return Some(vec![0xFF, 0xEF, id, self.id, 0, 0, 0]),
            _ if id != self.id => return None,
            (0, 0x0C) if data[0] == 5 => self.io(data[1])?,
            (3 | 4, _) => self.order(usize::from(target - 3), command, data, clock)?,
            _ => return None,
        };
        let more = if target != 0 && command == 0x0F { self.stored() } else { Vec::new() };
        Some([vec![0xFF, 0xEF, id, target, command, first, second], more].concat())
    }
}

impl SimulatedDrive for Controller {
    fn hear(&mut self, bytes: &[u8], clock: f64, replies: &mut Frames) {
        for frame in self.framer.cut(bytes, |_| 10).iter().filter(|frame| frame.starts_with(&[0xFF, 0xAA])) {
            replies.extend(if sum_is_right(frame) {
                self.request(frame, clock)
            } else {
                // A wrong sum gets the complaint (4.1.23). The manual does not say from which controllers.
                (frame[2] == self.id).then(|| COMPLAINT.to_vec())
            });
        }
    }

    fn tick(&mut self, _: f64, unasked: &mut Frames) {
        for motor in 0..2 {
            if !self.shafts[motor].moving() {
                continue;
            }
            if self.shafts[motor].goal != Goal::Rest && self.on_limit(motor, self.shafts[motor].heading()) {
                self.stuck_at_limit[motor] = self.quirks.contains(&SZZC_MOVING_AT_LIMIT);
                if self.quirks.contains(&PULSE_LIMITS_FOLLOW_STOP_MODE) {
                    self.stop(motor);
                } else {
                    self.shafts[motor].stop(true);
                }
            }
            self.shafts[motor].tick();
            if !self.shafts[motor].moving() && self.quirks.contains(&SZZC_ANNOUNCES) {
                // The manual has such a report (3.1) but not its frame, so this one is made up.
                unasked.push(vec![0xFF, 0xEF, self.id, motor as u8 + 3, 0x09, 0x01, 0x00]);
            }
        }
    }

    fn active(&self) -> bool {
        self.shafts.iter().any(Shaft::moving)
    }

    fn power_up(&mut self, _: f64) {
        self.framer.clear();
        (self.ram, self.output, self.leds, self.stuck_at_limit) = (self.flash, false, false, [false; 2]);
        for motor in 0..2 {
            // In reverse, to the limit switch (3.1, 4.1.16). The manual names only that of motor 1.
            if self.ram.motors[motor].home_on_power_up == 1 {
                self.apply_speed(motor);
                self.shafts[motor].goal = Goal::Run(-1.0);
            }
        }
    }

    fn shafts(&mut self) -> &mut [Shaft] {
        &mut self.shafts
    }

    fn baud(&mut self) -> &mut u32 {
        &mut self.baud
    }

    fn describe(&self) -> serde_json::Value {
        json!({ "id": self.id, "outputs": u8::from(self.output) + 2 * u8::from(self.leds), "ram": self.ram, "flash": self.flash })
    }

    fn set_input(&mut self, number: u8, on: bool) {
        self.forced_inputs
            .iter_mut()
            .zip(1..)
            .filter(|(_, each)| *each == number)
            .for_each(|(input, _)| *input = on);
    }
}
