//! A simulated YZ-AIM servo.

mod replay;

use serde_json::json;

use crate::sim::{
    DriveSpec, Frames, Goal, Quirk, Shaft, SimulatedDrive, TICK, quirks, quirks::IGNORES_STOPS, with_crc,
    without_crc,
};

quirks! {
    /// YZ-AIM: function 0x7b is neither answered nor obeyed
    YZ_IGNORES_VENDOR_ABSOLUTE = "yz-ignores-vendor-absolute",
    /// YZ-AIM: function 0x7b is answered but not obeyed
    YZ_DISOBEYS_VENDOR_ABSOLUTE = "yz-disobeys-vendor-absolute",
    /// YZ-AIM: a nearer target does not slow a move
    YZ_IGNORES_NEARER_TARGET = "yz-ignores-nearer-target",
    /// YZ-AIM: an increment replaces the distance left instead of adding to it
    YZ_INCREMENT_REPLACES = "yz-increment-replaces",
    /// YZ-AIM: homing goes on through the emergency stop
    YZ_HOMING_IGNORES_STOP = "yz-homing-ignores-stop",
    /// YZ-AIM: direction_polarity 0 homes toward lower counts, and 1 toward higher
    YZ_HOMES_THE_OTHER_WAY = "yz-homes-the-other-way",
    /// YZ-AIM: the address changes by function 06, not 0x7a
    YZ_ADDRESS_BY_REGISTER = "yz-address-by-register",
    /// YZ-AIM: the position survives a power cycle
    YZ_BATTERY = "yz-battery",
    /// YZ-AIM: with yz-battery, a drive that starts in pulse mode returns to where it lost power
    YZ_RETURNS_AT_POWER_UP = "yz-returns-at-power-up",
    /// YZ-AIM: a hanging load holds the shaft 150 counts below its target
    YZ_HANGING_LOAD = "yz-hanging-load",
}

/// A turn of the encoder (chapter 1).
const COUNTS: f64 = 32768.0;
/// The most counts that owners report.
const SETTLES_SHORT: f64 = 19.0;
/// A choice: above the 100 counts that the driver takes for settling.
const HANGS_BELOW: f64 = 150.0;
/// Owners report that a request that starts this soon after a reply is lost.
const DEAF_AFTER_REPLY: f64 = 0.0012;
/// A choice within the 0.8 s that owners wait for it.
const MODE_RESET_AFTER: f64 = 0.5;
/// The silence that owners report a save to need.
const SAVE_TAKES: f64 = 0.2;
/// In turns/s². The manual gives no figure (4.8); a choice, twice the steepest ramp of 60000 rpm/s.
const EMERGENCY_RAMP: f64 = 2000.0;
/// In turns: the distance left with which homing begins. A choice.
const FAR: f64 = 1000.0;
/// An alarm that does not stop the motor (2.3).
const FLAT_BATTERY: u16 = 0x10;
/// In the order of the codes 800 to 803 (5.7).
const RATES: [u32; 4] = [9600, 19200, 38400, 115_200];

// Registers (5.2).
const MODE: usize = 0x00;
const OUTPUT: usize = 0x01;
const SPEED: usize = 0x02;
const RAMP: usize = 0x03;
const POLARITY: usize = 0x09;
const NUMERATOR: usize = 0x0A;
const ALARM: usize = 0x0E;
const ADDRESS: usize = 0x15;
const MAX_OUTPUT: usize = 0x18;
const SPECIAL: usize = 0x19;

/// The manual gives the speed and acceleration (5.6) and the gear of 4 to 1 (3.2). It has no factory value
/// for the rest, which are chosen within the ranges of 5.2.
const FACTORY: [u16; 26] =
    [0, 1, 2800, 20000, 129, 3000, 10, 3000, 3900, 0, 4, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 603, 0];

#[derive(Clone, Copy, PartialEq)]
enum Homing {
    No,
    Seeking,
    /// Against the stop, until this time.
    Pressing(f64),
    Leaving,
}

struct Servo {
    quirks: Vec<Quirk>,
    shaft: [Shaft; 1],
    ram: [u16; 26],
    flash: [u16; 26],
    baud: u32,
    next_baud: u32,
    /// Where the counter reads 0, and where it has been told to go, in turns.
    zero: f64,
    target: f64,
    /// Where the shaft was when the drive last had power.
    powered_turns: f64,
    /// How far below its target a load holds it, in turns.
    sag: f64,
    braking: bool,
    homing: Homing,
    home_method: u16,
    /// The sign of the direction in which it seeks.
    home_way: f64,
    stalled_for: f64,
    deaf_until: f64,
    reset_at: Option<f64>,
    saved_at: Option<f64>,
}

pub fn build(plan: &DriveSpec<'_>) -> Box<dyn SimulatedDrive> {
    let mut flash = FACTORY;
    flash[ADDRESS] = plan.address.into();
    let sag = if plan.quirks.contains(&YZ_HANGING_LOAD) { HANGS_BELOW / COUNTS } else { 0.0 };
    Box::new(Servo {
        quirks: plan.quirks.to_vec(),
        shaft: Default::default(),
        ram: flash,
        flash,
        baud: plan.baud,
        next_baud: plan.baud,
        zero: 0.0,
        target: sag,
        powered_turns: 0.0,
        sag,
        braking: false,
        homing: Homing::No,
        home_method: 0,
        home_way: 0.0,
        stalled_for: 0.0,
        deaf_until: 0.0,
        reset_at: None,
        saved_at: None,
    })
}

impl Servo {
    fn counts(&self, turns: f64) -> i32 {
        (turns * COUNTS).round() as i64 as i32
    }

    fn position(&self) -> i32 {
        self.counts(self.shaft[0].turns - self.zero)
    }

    fn driven(&self) -> bool {
        self.ram[OUTPUT] == 1 && matches!(self.ram[ALARM], 0 | FLAT_BATTERY)
    }

    /// In the scales of 5.2. The current, voltage, temperature and PWM are made up.
    fn registers(&self) -> [u16; 26] {
        let (mut registers, shaft) = (self.ram, &self.shaft[0]);
        let (left, position) = (self.counts(self.target - shaft.turns), self.position());
        let rpm = shaft.turns_per_second * 60.0;
        let pressing = self.stalled_for > 0.0 || matches!(self.homing, Homing::Pressing(_));
        let amperes =
            if self.driven() { 0.15 + rpm.abs() / 1500.0 + if pressing { 2.0 } else { 0.0 } } else { 0.0 };
        registers[0x0C..=0x0D].copy_from_slice(&[left as u16, (left >> 16) as u16]);
        registers[0x0F..=0x13].copy_from_slice(
            &[amperes * 2000.0, rpm * 10.0, 24.0 * 327.0, 35.0, rpm * 10.0].map(|value| value as i16 as u16),
        );
        registers[0x16..=0x17].copy_from_slice(&[position as u16, (position >> 16) as u16]);
        if self.ram[MODE] != 1 {
            // The status word that owners report.
            registers[OUTPUT] |= 6;
        }
        registers
    }

    fn aim(&mut self, target: f64) {
        let shaft = &mut self.shaft[0];
        let nearer = (target - shaft.turns).abs() < (self.target - shaft.turns).abs();
        let keeps_on =
            [YZ_IGNORES_NEARER_TARGET, IGNORES_STOPS].iter().any(|quirk| self.quirks.contains(quirk));
        if self.homing != Homing::No || (nearer && shaft.turns_per_second != 0.0 && keeps_on) {
            return;
        }
        let short = (target - shaft.turns).clamp(-SETTLES_SHORT / COUNTS, SETTLES_SHORT / COUNTS);
        let short = if self.sag > 0.0 { self.sag } else { short };
        (self.target, self.braking, shaft.goal) = (target, false, Goal::To(target - short));
    }

    /// With numerator 0, a target of 0 zeroes the counter (4.8).
    fn go_to(&mut self, count: i32) {
        if count == 0 && self.ram[NUMERATOR] == 0 {
            return self.set_counter(0);
        }
        self.aim(self.shaft[0].turns + (f64::from(count) - f64::from(self.position())) / COUNTS);
    }

    /// With numerator 0, an increment of 0 is the emergency stop (4.8).
    fn go_by(&mut self, counts: i32) {
        if counts != 0 {
            let from =
                if self.quirks.contains(&YZ_INCREMENT_REPLACES) { self.shaft[0].turns } else { self.target };
            self.aim(from + f64::from(counts) / COUNTS);
        } else if self.ram[NUMERATOR] == 0
            && !self.quirks.contains(&IGNORES_STOPS)
            && (self.homing == Homing::No || !self.quirks.contains(&YZ_HOMING_IGNORES_STOP))
        {
            self.abandon();
        }
    }

    fn abandon(&mut self) {
        (self.braking, self.homing, self.target) = (true, Homing::No, self.shaft[0].turns);
        self.shaft[0].stop(false);
    }

    fn home(&mut self, method: u16) {
        (self.homing, self.home_method, self.braking) = (Homing::Seeking, method, false);
        // The polarity picks the way (4.6); owners report that 0 goes up.
        let goes_up = (self.ram[POLARITY] == 0) != self.quirks.contains(&YZ_HOMES_THE_OTHER_WAY);
        self.home_way = if goes_up { 1.0 } else { -1.0 };
        let shaft = &mut self.shaft[0];
        if shaft.limit(self.home_way).is_none() {
            // An endless axis has its mark on either side.
            shaft.put_home_on(self.home_way);
        }
        (self.target, shaft.goal) = (shaft.turns + FAR * self.home_way, Goal::Run(self.home_way));
    }

    /// False if the drive ignores it, as it does outside Modbus mode (5.6).
    fn write(&mut self, register: usize, value: u16, clock: f64) -> bool {
        match (register, value) {
            (MODE, 1) => (self.ram[MODE], self.reset_at) = (1, Some(clock + MODE_RESET_AFTER)),
            (OUTPUT, _) if self.ram[MODE] != 1 => {}
            _ if self.ram[MODE] != 1 => return false,
            // The last of the four writes that change the rate (5.7).
            (MODE, 506) => {
                let chosen =
                    RATES.get(usize::from(self.ram[RAMP].wrapping_sub(800))).filter(|_| self.ram[4] == 129);
                self.next_baud = chosen.copied().unwrap_or(self.next_baud);
                return false;
            }
            // Owners report that a save holds only with the output off.
            (0x14, 1) => self.saved_at = (self.ram[OUTPUT] == 0).then_some(clock + SAVE_TAKES),
            (ADDRESS, 1..=255) if self.quirks.contains(&YZ_ADDRESS_BY_REGISTER) => self.ram[ADDRESS] = value,
            (SPECIAL, 1 | 4 | 8) => {
                self.ram[SPECIAL] = value;
                self.home(value);
            }
            (..=0x0B | MAX_OUTPUT | SPECIAL, _) => self.ram[register] = value,
            _ => return false,
        }
        true
    }

    /// The frames of 5.3 and 5.4. Owners report that of 0x7a. The manual names no error reply.
    fn answer(&mut self, body: &[u8], clock: f64) -> Option<Vec<u8>> {
        let &[address, function, a, b, c, d, ref rest @ ..] = body else { return None };
        let (first, second) = (usize::from(u16::from_be_bytes([a, b])), u16::from_be_bytes([c, d]));
        let low_word_first = |value: i32| {
            vec![address, function, (value >> 8) as u8, value as u8, (value >> 24) as u8, (value >> 16) as u8]
        };
        let obeys = self.ram[MODE] == 1;
        if (address, function, first, obeys) == (0, 0x10, 0x16, true) {
            let slot = rest.get(1..)?.chunks_exact(8).nth(usize::from(self.ram[ADDRESS]).checked_sub(1)?)?;
            (self.ram[SPEED], self.ram[RAMP]) =
                (u16::from_be_bytes([slot[4], slot[5]]), u16::from_be_bytes([slot[6], slot[7]]));
            self.go_to(i32::from_be_bytes([slot[2], slot[3], slot[0], slot[1]]));
        }
        if u16::from(address) != self.ram[ADDRESS] {
            return None;
        }
        match (function, rest) {
            (0x03, []) if second > 0 => {
                let values = self.registers().get(first..first + usize::from(second))?.to_vec();
                Some(
                    [address, 3, second as u8 * 2]
                        .into_iter()
                        .chain(values.into_iter().flat_map(u16::to_be_bytes))
                        .collect(),
                )
            }
            (0x06, []) if first == OUTPUT && !obeys => Some(vec![address, 6, 0, 1, 0, 6 | d]),
            (0x06, []) => self.write(first, second, clock).then(|| body.to_vec()),
            (0x10, &[4, low_high, low_low, high_high, high_low])
                if obeys && second == 2 && matches!(first, 0x0C | 0x16) =>
            {
                let value = i32::from_be_bytes([high_high, high_low, low_high, low_low]);
                if first == 0x0C {
                    self.go_by(value)
                } else {
                    self.go_to(value)
                }
                Some(body[..6].to_vec())
            }
            (0x78, []) if obeys => {
                self.go_by(i32::from_be_bytes([a, b, c, d]));
                // The manual does not say what this is; its example answers 10000 with 9998 (5.3 d).
                Some(low_word_first(self.counts(self.target - self.shaft[0].turns)))
            }
            (0x7B, []) if obeys && !self.quirks.contains(&YZ_IGNORES_VENDOR_ABSOLUTE) => {
                if !self.quirks.contains(&YZ_DISOBEYS_VENDOR_ABSOLUTE) {
                    self.go_to(i32::from_be_bytes([a, b, c, d]));
                }
                Some(low_word_first(i32::from_be_bytes([a, b, c, d])))
            }
            (0x7A, []) if obeys && d != 0 && !self.quirks.contains(&YZ_ADDRESS_BY_REGISTER) => {
                self.ram[ADDRESS] = d.into();
                Some(vec![d, 0x7A, 0, 0, 0, d])
            }
            _ => None,
        }
    }

    fn tick_homing(&mut self, clock: f64) {
        let (shaft, way) = (&mut self.shaft[0], self.home_way);
        let on_its_mark = shaft.home_side == way && shaft.on_home();
        match self.homing {
            Homing::Seeking if on_its_mark || (self.home_method != 8 && shaft.on_limit(way)) => {
                if on_its_mark {
                    shaft.turns = shaft.next_home();
                }
                shaft.stop(true);
                // The manual gives no pause. Both are choices, below the driver's `SETTLED` of 0.4 s.
                self.homing = Homing::Pressing(clock + if self.home_method == 8 { 0.02 } else { 0.3 });
            }
            Homing::Pressing(until) if clock >= until => {
                // 36 degrees (4.6), or on to the encoder's index (4.7, 5.2).
                self.target = -way
                    * if self.home_method == 1 {
                        0.1 - way * shaft.turns
                    } else {
                        (-way * shaft.turns).floor() + 1.0
                    };
                (shaft.goal, self.homing) = (Goal::To(self.target), Homing::Leaving);
            }
            Homing::Leaving if !shaft.moving() => {
                // Owners report that homing reloads the saved parameters and drops Modbus mode.
                let kept = [OUTPUT, ADDRESS, SPECIAL].map(|register| (register, self.ram[register]));
                (self.homing, self.zero, self.ram) = (Homing::No, shaft.turns, self.flash);
                kept.into_iter().for_each(|(register, value)| self.ram[register] = value);
                self.ram[MODE] = 0;
            }
            _ => {}
        }
    }
}

impl SimulatedDrive for Servo {
    fn hear(&mut self, bytes: &[u8], clock: f64, replies: &mut Frames) {
        // Any traffic spoils a save that is under way.
        self.saved_at = None;
        self.powered_turns = self.shaft[0].turns;
        // Ten bits a byte: 8N1 (chapter 1).
        let began = clock - bytes.len() as f64 * 10.0 / f64::from(self.baud);
        if let Some(body) = without_crc(bytes).filter(|_| began >= self.deaf_until) {
            replies.extend(self.answer(body, clock).map(with_crc));
        }
        self.shaft[0].torque = self.driven();
    }

    fn tick(&mut self, clock: f64, _: &mut Frames) {
        if self.reset_at.take_if(|at| clock >= *at).is_some() {
            [SPEED, RAMP, MAX_OUTPUT].into_iter().for_each(|register| self.ram[register] = FACTORY[register]);
        }
        if self.saved_at.take_if(|at| clock >= *at).is_some() {
            self.flash = self.ram;
        }
        let driven = self.driven();
        let shaft = &mut self.shaft[0];
        shaft.torque = driven;
        shaft.top_speed = f64::from(self.ram[SPEED].min(3000)) / 60.0;
        shaft.ramp = if self.braking || self.ram[RAMP] >= 60000 {
            EMERGENCY_RAMP
        } else {
            f64::from(self.ram[RAMP].max(1)) / 60.0
        };
        // It has no limit switches: the ends of travel are hard stops.
        let blocked = driven && shaft.moving() && (shaft.jammed || shaft.on_limit(shaft.heading()));
        if blocked {
            shaft.turns_per_second = 0.0;
        } else {
            shaft.tick();
        }
        if self.braking {
            (self.target, self.braking) = (shaft.turns, shaft.moving());
            if !self.braking && driven && self.sag > 0.0 {
                shaft.goal = Goal::To(self.target - self.sag);
            }
        }
        self.stalled_for = if blocked { self.stalled_for + TICK } else { 0.0 };
        // The last digit is the stall time, and 0 is no alarm (5.2). Its unit of 1/3 s is a guess.
        let stall_seconds = f64::from(self.ram[MAX_OUTPUT] % 10) / 3.0;
        if stall_seconds > 0.0 && self.stalled_for > stall_seconds {
            self.set_alarm(0x14);
        }
        if self.homing != Homing::No && !driven {
            self.abandon();
        }
        self.tick_homing(clock);
    }

    fn active(&self) -> bool {
        let shaft = &self.shaft[0];
        let under_way = shaft.turns_per_second != 0.0 || (shaft.moving() && self.driven());
        under_way || self.braking || self.homing != Homing::No || self.reset_at.or(self.saved_at).is_some()
    }

    fn power_up(&mut self, _: f64) {
        let is_flat = self.ram[ALARM] == FLAT_BATTERY;
        (self.ram, self.baud, self.reset_at, self.saved_at) = (self.flash, self.next_baud, None, None);
        // Saved with numerator 0, it starts in Modbus mode (4.9).
        (self.ram[MODE], self.ram[OUTPUT]) = (u16::from(self.ram[NUMERATOR] == 0), 1);
        self.ram[ALARM] = if is_flat { FLAT_BATTERY } else { 0 };
        self.abandon();
        self.shaft[0].torque = true;
        if is_flat || !self.quirks.contains(&YZ_BATTERY) {
            self.set_counter(0);
        } else if self.ram[MODE] == 0 && self.quirks.contains(&YZ_RETURNS_AT_POWER_UP) {
            self.aim(self.powered_turns);
        }
        if let method @ (1 | 4 | 8) = self.ram[SPECIAL] {
            self.home(method);
        }
    }

    fn shafts(&mut self) -> &mut [Shaft] {
        &mut self.shaft
    }

    fn baud(&mut self) -> &mut u32 {
        &mut self.baud
    }

    fn describe(&self) -> serde_json::Value {
        json!({ "position": self.position(), "ram": self.registers(), "flash": self.flash })
    }

    fn set_alarm(&mut self, code: u8) {
        self.ram[ALARM] = code.into();
        self.shaft[0].torque = self.driven();
        if !self.driven() {
            self.shaft[0].turns_per_second = 0.0;
        }
    }

    fn set_counter(&mut self, count: i32) {
        self.zero = self.shaft[0].turns - f64::from(count) / COUNTS;
    }

    fn answered_at(&mut self, clock: f64) {
        self.deaf_until = clock + DEAF_AFTER_REPLY;
    }
}
