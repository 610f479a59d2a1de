//! A simulated 7TCRSM, on CAN or Modbus-RTU.

mod replay;

use serde_json::json;

use crate::sim::{
    DriveSpec, Frames, Goal, Quirk, Shaft, SimulatedDrive, quirks, quirks::IGNORES_STOPS, with_crc,
    without_crc,
};

quirks! {
    /// 7TCRSM on CAN: a move is answered at once, as well as on arrival
    CAN_ANSWERS_AT_ONCE = "can-answers-at-once",
    /// 7TCRSM on CAN: a stop is answered only at rest
    CAN_ANSWERS_STOP_AT_REST = "can-answers-stop-at-rest",
    /// 7TCRSM: homing does not clear an alarm
    HOMING_KEEPS_ALARM = "homing-keeps-alarm",
    /// 7TCRSM: a parameter write is answered after 1.5 s of silence
    SLOW_PARAMETER_WRITE = "slow-parameter-write",
    /// 7TCRSM: a speed is clamped to a step period of 20 to 5000 µs
    TCRSM_CLAMPS_PERIOD = "tcrsm-clamps-period",
    /// 7TCRSM on RS-485: it refuses to read five status registers
    TCRSM_REFUSES_SHORT_STATUS = "tcrsm-refuses-short-status",
}

/// A choice: the manual gives `stall_time` no unit (table 8).
const STALL_SECONDS: f64 = 0.3;
/// Owners report seconds. A choice: far above a default timeout, and below the driver's 5 s.
const SLOW_WRITE_SECONDS: f64 = 1.5;

#[derive(Clone, Copy, serde::Serialize)]
struct StoredSettings {
    can_id: i32,
    rs485_id: i32,
    baud: i32,
    microsteps: i32,
    hardware_config: i32,
    run_period_us: i32,
    home_period_us: i32,
    home_max_steps: i32,
    home_release_steps: i32,
    idle_current_percent: i32,
    stall_time: i32,
}

/// The manual gives the CAN id (7.1), the rate (8.1) and `hardware_config` (table M02). Address 1 is that of
/// its examples (8.3). The rest are choices within the ranges of table 8.
const FACTORY: StoredSettings = StoredSettings {
    can_id: 0xC1,
    rs485_id: 1,
    baud: 9600,
    microsteps: 8,
    hardware_config: 0,
    run_period_us: 250,
    home_period_us: 500,
    home_max_steps: 1_000_000,
    home_release_steps: 800,
    idle_current_percent: 50,
    stall_time: 100,
};

impl StoredSettings {
    /// With its range, by the even CAN selector that writes it (table 8).
    fn field(&mut self, selector: u8) -> Option<(&mut i32, i32, i32)> {
        Some(match selector {
            4 => (&mut self.home_max_steps, 1, i32::MAX),
            6 => (&mut self.home_release_steps, 1, i32::MAX),
            8 => (&mut self.can_id, 0xC1, 0xFF),
            10 => (&mut self.microsteps, 1, 128),
            12 => (&mut self.hardware_config, 0, 0x3FF),
            14 => (&mut self.run_period_us, 20, 5000),
            16 => (&mut self.home_period_us, 200, 5000),
            24 => (&mut self.idle_current_percent, 10, 100),
            26 => (&mut self.stall_time, 0, i32::MAX),
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    None,
    /// With the mode byte of CAN: 6 and 7 heed the UP or DW input instead of the limits (5.6, 7.3).
    Move {
        mode: u8,
    },
    LeaveSwitch,
    SeekSwitch,
    Brake,
}

struct Stepper {
    on_can: bool,
    quirks: Vec<Quirk>,
    shaft: [Shaft; 1],
    ram: StoredSettings,
    flash: StoredSettings,
    /// The ids and rate that it started with.
    can_id: u16,
    rs485_id: u8,
    baud: u32,
    fresh: bool,
    referenced: bool,
    alarm: u8,
    job: Activity,
    /// Where the counter reads 0, in turns.
    zero: f64,
    target: i32,
    rpm: f64,
    /// The master and command that the arrival frame will answer.
    asker: Option<(u16, u8)>,
    forced_inputs: [bool; 2],
    inputs_before: [bool; 2],
    jammed_for: f64,
    held_reply: Option<(f64, Vec<u8>)>,
}

pub fn build(plan: &DriveSpec<'_>) -> Box<dyn SimulatedDrive> {
    let flash = if plan.on_can {
        StoredSettings { can_id: plan.address.into(), ..FACTORY }
    } else {
        StoredSettings { rs485_id: plan.address.into(), baud: plan.baud as i32, ..FACTORY }
    };
    let mut stepper = Stepper {
        on_can: plan.on_can,
        quirks: plan.quirks.to_vec(),
        shaft: Default::default(),
        ram: flash,
        flash,
        can_id: 0,
        rs485_id: 0,
        baud: 0,
        fresh: true,
        referenced: false,
        alarm: 0,
        job: Activity::None,
        zero: 0.0,
        target: 0,
        rpm: 0.0,
        asker: None,
        forced_inputs: [false; 2],
        inputs_before: [false; 2],
        jammed_for: 0.0,
        held_reply: None,
    };
    stepper.power_up(0.0);
    Box::new(stepper)
}

impl Stepper {
    /// 200 full steps (5.8). Negative when the motor is set to run the other way (table M02).
    fn steps_per_turn(&self) -> f64 {
        200.0 * f64::from(self.ram.microsteps) * if self.ram.hardware_config & 0x80 == 0 { 1.0 } else { -1.0 }
    }

    fn position(&self) -> i32 {
        ((self.shaft[0].turns - self.zero) * self.steps_per_turn()).round() as i64 as i32
    }

    /// The formula of 5.8.
    fn rpm_of(&self, period: i32) -> f64 {
        300_000.0 / f64::from(period.max(1)) / f64::from(self.ram.microsteps)
    }

    fn period(&self) -> i32 {
        (300_000.0 / self.rpm / f64::from(self.ram.microsteps)).round() as i32
    }

    /// Table M01, with the phases that owners report.
    fn status(&self) -> u8 {
        let shaft = &self.shaft[0];
        let phase = match (self.job, shaft.turns_per_second.abs() / shaft.top_speed) {
            (Activity::None, _) => 0,
            (Activity::Brake, _) => 3,
            (_, 0.999..) => 2,
            _ => 1,
        };
        let homing = matches!(self.job, Activity::LeaveSwitch | Activity::SeekSwitch);
        if self.fresh { 0xFF } else { self.alarm << 4 | u8::from(homing) << 3 | phase }
    }

    fn inputs(&self) -> [bool; 2] {
        let forward = self.steps_per_turn().signum();
        [
            self.forced_inputs[0] || self.shaft[0].on_limit(forward),
            self.forced_inputs[1] || self.shaft[0].on_limit(-forward),
        ]
    }

    fn go_by(&mut self, steps: f64, job: Activity, rpm: f64) {
        self.target = self.position().wrapping_add(steps as i32);
        let turns = steps / self.steps_per_turn();
        let here = self.zero
            + ((self.shaft[0].turns - self.zero) * self.steps_per_turn()).round() / self.steps_per_turn();
        self.shaft[0].goal =
            if steps.is_finite() { Goal::To(here + turns) } else { Goal::Run(turns.signum()) };
        self.shaft[0].top_speed = rpm / 60.0;
        (self.job, self.fresh, self.inputs_before) = (job, false, self.inputs());
    }

    /// Commands 1 to 5, by their CAN numbers (7.3). False if the drive ignores it.
    fn order(&mut self, command: u8, value: i32, mode: u8) -> bool {
        let may_position = self.referenced && self.alarm == 0;
        match (command, mode) {
            (1, 1) => {
                self.referenced = false;
                self.alarm *= u8::from(self.quirks.contains(&HOMING_KEEPS_ALARM));
                self.home(self.shaft[0].on_home());
            }
            (2, 1 | 6 | 7) if may_position => {
                self.go_by(f64::from(value) - f64::from(self.position()), Activity::Move { mode }, self.rpm)
            }
            (3 | 4, 3 | 6 | 7) if mode == 3 || may_position => {
                (self.referenced, self.alarm) = (true, 0);
                let steps = if value == 0 { f64::INFINITY } else { f64::from(value as u32) };
                self.go_by(if command == 3 { steps } else { -steps }, Activity::Move { mode }, self.rpm);
            }
            (5, 1 | 2) if self.quirks.contains(&IGNORES_STOPS) => {}
            (5, 1 | 2) => {
                self.fresh = false;
                self.brake(mode == 2);
            }
            _ => return false,
        }
        true
    }

    /// A motor that is on its switch first leaves it forward (5.3).
    fn home(&mut self, leave_first: bool) {
        let (steps, job) = if leave_first {
            (self.ram.home_release_steps, Activity::LeaveSwitch)
        } else {
            (-self.ram.home_max_steps, Activity::SeekSwitch)
        };
        self.go_by(steps.into(), job, self.rpm_of(self.ram.home_period_us));
    }

    fn brake(&mut self, at_once: bool) {
        self.shaft[0].stop(at_once);
        self.job = if self.job == Activity::None { Activity::None } else { Activity::Brake };
    }

    fn set_rpm(&mut self, rpm: f64) -> bool {
        // 1 to 1000 rpm (7.3), and room for rounding.
        if !(0.999..=1000.001).contains(&rpm) {
            return false;
        }
        let clamps = self.quirks.contains(&TCRSM_CLAMPS_PERIOD);
        self.rpm = if clamps { rpm.clamp(self.rpm_of(5000), self.rpm_of(20)) } else { rpm };
        self.shaft[0].top_speed = self.rpm / 60.0;
        true
    }

    fn set(&mut self, selector: u8, value: i32) -> bool {
        let position = self.position();
        let Some((field, ..)) =
            self.ram.field(selector).filter(|(_, min, max)| (*min..=*max).contains(&value))
        else {
            return false;
        };
        *field = value;
        self.set_counter(position);
        true
    }

    fn can_frame(&self, master: u16, kind: u8, command: u8, value: i32, byte: u8) -> Vec<u8> {
        [
            &master.to_be_bytes()[..],
            &[(self.can_id >> 3) as u8, (self.can_id << 5) as u8, kind << 5 | command],
            &value.to_le_bytes(),
            &[byte],
        ]
        .concat()
    }

    /// The reply, and whether it answers a parameter write (table 7, 7.3).
    fn hear_can(&mut self, frame: &[u8]) -> Option<(Vec<u8>, bool)> {
        let &[id_high, id_low, from_high, from_low, function, a, b, c, d, byte] = frame else { return None };
        let (master, kind, command, value) = (
            u16::from(from_high) << 3 | u16::from(from_low >> 5),
            function >> 5,
            function & 31,
            i32::from_le_bytes([a, b, c, d]),
        );
        if u16::from_be_bytes([id_high, id_low]) != self.can_id || kind > 1 {
            return None;
        }
        let answer = match command {
            0 => Some((self.position(), self.status())),
            1..=5 if self.order(command, value, byte) => {
                let late = if command == 5 {
                    self.quirks.contains(&CAN_ANSWERS_STOP_AT_REST) && self.job != Activity::None
                } else {
                    true
                };
                self.asker = late.then_some((master, command));
                if late && (command == 5 || !self.quirks.contains(&CAN_ANSWERS_AT_ONCE)) {
                    return None;
                }
                Some((self.position(), self.status()))
            }
            1..=5 => return None,
            6 => self
                .set_rpm(if byte == 0 { f32::from_bits(value as u32).into() } else { self.rpm_of(value) })
                .then(|| (if byte == 0 { (self.rpm as f32).to_bits() as i32 } else { self.period() }, byte)),
            0x13 if byte % 2 == 0 => self.set(byte, value).then_some((value, byte)),
            0x13 => self.ram.field(byte - 1).map(|(field, ..)| (*field, byte)),
            0x14 => {
                self.flash = if byte == 254 { FACTORY } else { self.ram };
                Some((0, 0))
            }
            _ => return Some((self.can_frame(master, 5, command, 0, 0), false)),
        };
        let (answer_kind, (value, answer_byte)) = answer.map_or((6, (0, 0)), |answer| (2, answer));
        (kind == 1).then(|| {
            (
                self.can_frame(master, answer_kind, command, value, answer_byte),
                command == 0x13 && byte % 2 == 0,
            )
        })
    }

    /// Tables 12 and 14. The manual does not say what the gaps read as.
    fn register(&self, number: u16) -> Option<u16> {
        let half = |value: i32| (if number.is_multiple_of(2) { value >> 16 } else { value }) as u16;
        let ram = &self.ram;
        Some(match number {
            1000 | 1001 => half(self.position()),
            1002 | 1003 => half(self.target),
            1004 => self.status().into(),
            1006 | 1007 => half(self.period()),
            3000..=3003 => [ram.rs485_id, ram.microsteps, ram.hardware_config, ram.baud]
                [usize::from(number - 3000)] as u16,
            3008 => ram.home_period_us as u16,
            3009 => ram.run_period_us as u16,
            3010 | 3011 => half(ram.home_max_steps),
            3014 | 3015 => half(ram.home_release_steps),
            3020 => ram.idle_current_percent as u16,
            1005 | 3004..=3023 => 0,
            _ => return None,
        })
    }

    /// Tables 13 to 17, and the rates of 8.1.
    fn write(&mut self, register: u16, value: i32, long: bool) -> bool {
        match (long, register) {
            (false, 2000) => drop(self.order(1, 0, 1)),
            (false, 2001) => drop(self.order(5, 0, if value == 251 { 2 } else { 1 })),
            (true, 2002 | 2004 | 2006 | 2202 | 2204 | 2206 | 2402 | 2404 | 2406) => {
                let command = (register % 100 / 2 + 1) as u8;
                self.order(
                    command,
                    value,
                    [if command == 2 { 1 } else { 3 }, 6, 7][usize::from((register - 2000) / 200)],
                );
            }
            (true, 2008) => return self.set_rpm(self.rpm_of(value)),
            (true, 2010) => return self.set_rpm(f32::from_bits(value as u32).into()),
            (false, 3000) => self.ram.rs485_id = value & 0xFF,
            (false, 3003) if [2400, 4800, 9600, 19200, 38400].contains(&value) => self.ram.baud = value,
            (false, 3001) => return self.set(10, value),
            (false, 3002) => return self.set(12, value),
            (false, 3008) => return self.set(16, value),
            (false, 3009) => return self.set(14, value),
            (false, 3020) => return self.set(24, value),
            (true, 3010) => return self.set(4, value),
            (true, 3014) => return self.set(6, value),
            (false, 4002) => self.flash = self.ram,
            _ => return false,
        }
        true
    }

    /// The frames of 8.3. The manual names no exception reply; this one gives code 2 for anything wrong.
    fn hear_rtu(&mut self, frame: &[u8]) -> Option<(Vec<u8>, bool)> {
        let body = without_crc(frame)?;
        let &[address, function, high, low, second_high, second_low, ref rest @ ..] = body else {
            return None;
        };
        let (register, second) =
            (u16::from_be_bytes([high, low]), u16::from_be_bytes([second_high, second_low]));
        if address != self.rs485_id && address != 0 {
            return None;
        }
        let reply = match (function, rest) {
            (3, []) if second == 5 && self.quirks.contains(&TCRSM_REFUSES_SHORT_STATUS) => None,
            // Eight status registers (table 12). Owners report four parameters at a time.
            (3, []) if (1..=if register >= 3000 { 4 } else { 8 }).contains(&second) => {
                let values: Option<Vec<_>> =
                    (0..second).map(|offset| self.register(register.wrapping_add(offset))).collect();
                values.map(|values| {
                    [address, 3, second as u8 * 2]
                        .into_iter()
                        .chain(values.into_iter().flat_map(u16::to_be_bytes))
                        .collect()
                })
            }
            (6, []) => self.write(register, second.into(), false).then(|| body.to_vec()),
            (16, &[4, a, b, c, d]) if second == 2 => {
                self.write(register, i32::from_be_bytes([a, b, c, d]), true).then(|| body[..6].to_vec())
            }
            _ => None,
        };
        (address != 0).then(|| {
            (with_crc(reply.unwrap_or(vec![address, function | 0x80, 2])), function != 3 && register >= 3000)
        })
    }

    fn fail(&mut self, alarm: u8, at_once: bool) {
        self.alarm = alarm;
        self.brake(at_once);
    }
}

impl SimulatedDrive for Stepper {
    fn hear(&mut self, bytes: &[u8], clock: f64, replies: &mut Frames) {
        if self.held_reply.is_some() {
            return;
        }
        match if self.on_can { self.hear_can(bytes) } else { self.hear_rtu(bytes) } {
            Some((reply, true)) if self.quirks.contains(&SLOW_PARAMETER_WRITE) => {
                self.held_reply = Some((clock + SLOW_WRITE_SECONDS, reply))
            }
            reply => replies.extend(reply.map(|(reply, _)| reply)),
        }
    }

    fn tick(&mut self, clock: f64, unasked: &mut Frames) {
        unasked.extend(self.held_reply.take_if(|(due, _)| clock >= *due).map(|(_, reply)| reply));
        if self.job == Activity::None {
            return;
        }
        let (inputs, forward) = (self.inputs(), self.shaft[0].heading() * self.steps_per_turn() > 0.0);
        let before = std::mem::replace(&mut self.inputs_before, inputs);
        self.jammed_for = if self.shaft[0].jammed { self.jammed_for + crate::sim::TICK } else { 0.0 };
        match self.job {
            // The alarms are those of table M01, and the bits those of table M02.
            _ if self.jammed_for > STALL_SECONDS => self.fail(8, true),
            Activity::Move { mode: mode @ (6 | 7) }
                if inputs[usize::from(mode - 6)] && !before[usize::from(mode - 6)] =>
            {
                self.brake(false)
            }
            Activity::Move { mode: ..6 } if inputs[usize::from(!forward)] => {
                self.fail(if forward { 6 } else { 7 }, false)
            }
            Activity::SeekSwitch if self.shaft[0].on_home() => {
                self.shaft[0].turns = self.shaft[0].next_home();
                (self.zero, self.target, self.referenced, self.rpm) =
                    (self.shaft[0].turns, 0, true, self.rpm_of(self.ram.run_period_us));
                self.shaft[0].stop(true);
            }
            Activity::SeekSwitch if inputs[1] && self.ram.hardware_config & 0x100 != 0 => self.fail(3, false),
            Activity::LeaveSwitch if inputs[0] && self.ram.hardware_config & 0x200 != 0 => {
                self.fail(2, false)
            }
            _ => {}
        }
        self.shaft[0].tick();
        if self.shaft[0].moving() {
            return;
        }
        match self.job {
            Activity::LeaveSwitch if !self.shaft[0].on_home() => return self.home(false),
            Activity::LeaveSwitch | Activity::SeekSwitch if !self.referenced => self.alarm = 1,
            _ => {}
        }
        self.job = Activity::None;
        if let Some((master, command)) = self.asker.take() {
            unasked.push(self.can_frame(master, 2, command, self.position(), self.status()));
        }
    }

    fn active(&self) -> bool {
        self.job != Activity::None || self.held_reply.is_some()
    }

    fn power_up(&mut self, _: f64) {
        self.ram = self.flash;
        (self.can_id, self.rs485_id, self.baud) =
            (self.ram.can_id as u16, self.ram.rs485_id as u8, self.ram.baud as u32);
        (self.fresh, self.referenced, self.alarm, self.job, self.asker, self.held_reply) =
            (true, false, 0, Activity::None, None, None);
        (self.zero, self.target, self.rpm) = (self.shaft[0].turns, 0, self.rpm_of(self.ram.run_period_us));
    }

    fn shafts(&mut self) -> &mut [Shaft] {
        &mut self.shaft
    }

    fn baud(&mut self) -> &mut u32 {
        &mut self.baud
    }

    fn describe(&self) -> serde_json::Value {
        json!({ "position": self.position(), "status": self.status(), "ram": self.ram, "flash": self.flash })
    }

    fn set_alarm(&mut self, code: u8) {
        self.fresh = false;
        self.fail(code & 0x0F, true);
    }

    fn set_counter(&mut self, count: i32) {
        self.zero = self.shaft[0].turns - f64::from(count) / self.steps_per_turn();
    }

    fn set_input(&mut self, number: u8, on: bool) {
        self.forced_inputs
            .iter_mut()
            .zip(1..)
            .filter(|(_, each)| *each == number)
            .for_each(|(input, _)| *input = on);
    }
}
