//! A seed's plant: its buses, axes, groups and quirks.

use fastrand::Rng;

use crate::{
    axis::Modulo,
    sim::Quirk,
    tests::{
        quirks,
        rig::{PATHS, axis, patient_bus},
    },
};

/// In turns a second.
pub const HOME_SPEED: f64 = 2.0;
pub const JOG_SPEED: f64 = 1.5;
pub const JOG_TIMEOUT_MS: u64 = 300;
pub const SERVO_RAMP: f64 = 100.0;
/// So many that a drive can cover the whole range of an int32 position in one move.
pub const DECIMALS: i32 = 5;
pub const SOFT_LIMITS: (f64, f64) = (-2.0, 6.0);
/// In turns, and no whole number of any drive's steps.
const LAP: Modulo = Modulo(7.0 / 3.0);
/// The positions of presets 1 and 2, which every axis has.
pub const PRESETS: [f64; 2] = [0.25, 2.0];
pub const PRESET_SPEED: f64 = 2.5;

/// These need a key in the file, lose steps or break a promise for want of any means, and have tests
/// of their own.
const QUIRKS_LEFT_OUT: [Quirk; 16] = [
    quirks::YZ_RETURNS_AT_POWER_UP,
    quirks::IGNORES_STOPS,
    quirks::HOMING_KEEPS_ALARM,
    quirks::SLOW_PARAMETER_WRITE,
    quirks::YZ_DISOBEYS_VENDOR_ABSOLUTE,
    quirks::YZ_INCREMENT_REPLACES,
    quirks::YZ_HOMING_IGNORES_STOP,
    quirks::YZ_HOMES_THE_OTHER_WAY,
    quirks::YZ_ADDRESS_BY_REGISTER,
    quirks::FFAA_ANSWERS_WHILE_ENDLESS,
    quirks::FFAA_STOP_KEEPS_WAITING_MOVE,
    quirks::FFAA_FOUR_OF_SIX,
    quirks::SZZC_STOP_MODE_PER_MOTOR,
    quirks::SZZC_ONE_INPUT_CODE,
    quirks::SZZC_SLOW_DIRECTION,
    quirks::SLCAN_RESETS_ON_OPEN,
];

#[derive(Clone, Debug)]
pub struct AxisLayout {
    pub name: String,
    pub path: &'static str,
    /// −1 on an inverted axis.
    pub sign: f64,
    pub has_soft_limits: bool,
    pub modulo: Option<Modulo>,
    pub backlash: f64,
    pub homes_positive: bool,
    pub requires_home: bool,
    /// It gets no `SetPosition` before the clients begin.
    pub starts_unhomed: bool,
}

impl AxisLayout {
    pub const fn home_position(&self) -> f64 {
        match self.modulo {
            Some(_) => 0.125,
            None if self.homes_positive => SOFT_LIMITS.1,
            None => SOFT_LIMITS.0,
        }
    }

    /// A target that it takes, in thousandths.
    pub fn wrapped(&self, position: f64) -> f64 {
        self.modulo.map_or(position, |modulo| (modulo.wrap(position) * 1000.0).floor() / 1000.0)
    }

    pub fn is_servo(&self) -> bool {
        self.path.starts_with("yz")
    }

    pub fn is_counted(&self) -> bool {
        matches!(self.path, "ffaa" | "szzc")
    }
}

#[derive(Clone, Debug)]
pub struct Layout {
    pub axes: Vec<AxisLayout>,
    /// The members of the groups, whose units count up from 100.
    pub groups: Vec<Vec<usize>>,
    /// By group and member: the stage in which it homes.
    pub home_stages: Vec<Vec<usize>>,
    pub quirks: Vec<Quirk>,
    /// No fault is injected, so no command may fail without a cause in the machine.
    pub calm: bool,
    /// Half of what a write of the records takes, in ms.
    pub disk_delay: u64,
    pub run_timeout_ms: u64,
    pub tables: String,
}

impl Layout {
    pub fn new(random: &mut Rng) -> Self {
        let quirks = crate::drives::quirks();
        let quirks = quirks.filter(|quirk| !QUIRKS_LEFT_OUT.contains(quirk) && random.u8(..4) == 0).collect();
        let mut layout = Self {
            axes: Vec::new(),
            groups: Vec::new(),
            home_stages: Vec::new(),
            quirks,
            calm: random.u8(..5) < 2,
            disk_delay: random.choice([1, 1, 1, 1, 5, 5, 30, 150]).unwrap(),
            run_timeout_ms: random.choice([800, 3000]).unwrap(),
            tables: "[modbus]\n".to_owned(),
        };
        let mut paths = PATHS;
        random.shuffle(&mut paths);
        let buses = random.choice([1, 1, 1, 1, 2, 2, 2, 6]).unwrap();
        let mut firsts = Vec::new();
        for path in &paths[..buses] {
            let sizes: &[usize] = match *path {
                _ if buses > 2 => &[1],
                "can" | "rtu" | "yz" => &[1, 1, 2, 2, 2, 3, 6, 12],
                _ => &[1, 2, 2, 3],
            };
            let first = layout.axes.len();
            layout.add_bus(path, *random.choice(sizes).unwrap(), random);
            firsts.push(first);
            layout.add_group((first..layout.axes.len()).collect(), random);
        }
        layout.add_group(firsts, random);
        if layout.axes.iter().any(|axis| axis.name == "szzc3") {
            // Two such controllers would be out of step with each other after a power cut of one.
            layout.quirks.retain(|quirk| *quirk != quirks::PULSE_COUNTS_BYTES);
        }
        layout
    }

    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    fn add_bus(&mut self, path: &'static str, size: usize, random: &mut Rng) {
        let endless = path == "ffaa" && random.u8(..4) == 0;
        for number in 1..=size {
            let has_soft_limits = random.u8(..5) < 3;
            let requires_home = random.u8(..4) > 0;
            let own = AxisLayout {
                name: format!("{path}{number}"),
                path,
                sign: if random.u8(..3) == 0 { -1.0 } else { 1.0 },
                has_soft_limits,
                modulo: (!has_soft_limits && random.bool()).then_some(LAP),
                backlash: random.choice([0.0, 0.0, 0.0, 0.0, 0.03, -0.03, 0.3, -0.3]).unwrap(),
                homes_positive: random.bool(),
                requires_home,
                starts_unhomed: requires_home && random.u8(..4) == 0,
            };
            let mut keys =
                format!("decimals = {DECIMALS}\nhome_velocity = {HOME_SPEED}\ninvert = {}\n", own.sign < 0.0);
            keys += &format!(
                "home_direction = '{}'\nhome_position = {}\nhome_backoff = {}\nrequire_home = {}\n",
                if own.homes_positive { "positive" } else { "negative" },
                own.home_position(),
                random.choice([0.0, 0.0, 0.4]).unwrap(),
                own.requires_home,
            );
            keys += match random.u8(..4) {
                0 => "",
                1 | 2 if own.is_servo() && self.has(quirks::YZ_BATTERY) => "absolute_encoder = true\n",
                _ => "keep_reference = true\n",
            };
            keys += &format!("jog_velocity = {JOG_SPEED}\njog_timeout_ms = {JOG_TIMEOUT_MS}\n");
            keys += &format!("run_timeout_ms = {}\n", self.run_timeout_ms);
            keys += &format!("backlash = {}\n", own.backlash);
            let presets = [1, 2].map(|number| {
                let position = PRESETS[number - 1];
                format!("{{ number = {number}, name = 'p{number}', position = {position}, velocity = {PRESET_SPEED} }}")
            });
            keys += &format!("presets = [{}]\n", presets.join(", "));
            if let Some(Modulo(lap)) = own.modulo {
                keys += &format!("modulo = {lap}\n");
            }
            if own.has_soft_limits {
                keys += &format!("min_position = {}\nmax_position = {}\n", SOFT_LIMITS.0, SOFT_LIMITS.1);
            }
            if own.is_servo() && self.has(quirks::YZ_HANGING_LOAD) {
                keys += "in_position_window = 0.006\n";
            }
            if own.is_counted() && random.u8(..3) == 0 {
                keys += "parameters = { start_hz = 800, ramp_hz = 5 }\n";
            }
            if path == "ffaa" {
                // No motor shares a switch with another.
                let [home, positive, negative] = [0, 6, 9].map(|first| first + number);
                keys += &format!(
                    "home_input = {home}\nlimit_positive_input = {positive}\nlimit_negative_input = {negative}\n"
                );
            }
            if endless {
                keys += "endless_run = true\n";
            }
            self.tables += &axis(&own.name, &keys);
            self.axes.push(own);
        }
        if path == "szzc" && self.calm && size == 1 && random.u8(..3) == 0 {
            self.tables += "[bus.szzc]\nport = '/dev/szzc'\ngap_ms = 1000\n";
        } else if !self.calm && size <= 2 && random.u8(..4) == 0 {
            self.tables += &patient_bus(path);
        }
    }

    fn add_group(&mut self, members: Vec<usize>, random: &mut Rng) {
        if members.len() > 1 {
            let names: Vec<_> = members.iter().map(|member| &self.axes[*member].name).collect();
            let number = self.groups.len();
            self.tables += &format!("[group.g{number}]\nunit_id = {}\naxes = {names:?}\n", 100 + number);
            let mut stages: Vec<_> = (0..members.len()).collect();
            if random.bool() {
                let count = random.usize(1..=members.len().min(3));
                random.shuffle(&mut stages);
                stages.iter_mut().for_each(|stage| *stage %= count);
                let of_stage =
                    |stage| names.iter().zip(&stages).filter(move |each| *each.1 == stage).map(|each| each.0);
                let order: Vec<Vec<_>> = (0..count).map(|stage| of_stage(stage).collect()).collect();
                self.tables += &format!("home_order = {order:?}\n");
            }
            self.home_stages.push(stages);
            self.groups.push(members);
        }
    }
}
