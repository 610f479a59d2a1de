//! `verify`, judged by the shaft.

use std::{cell::Cell, future::pending, mem::discriminant};

use super::{quirks, rig::*};
use crate::{
    drives::{
        self, KINDS,
        yz_aim::frames::{Register, write},
    },
    plant::Gateway,
    sim::{Mishap, Quirk},
    support::now,
    verify::{self, Assumption, Person, Question, Report, Trial, Verdict, Verification},
};

async fn save_servo_register(rig: &Rig, register: Register, value: u16) {
    let writes =
        [(Register::ModbusMode, 1), (Register::DriveEnable, 0), (register, value), (Register::Save, 1)];
    for (register, value) in writes {
        rig.whisper(&write(1, register, value));
        pass(1000).await;
    }
}

/// Stands at the simulated machine.
struct Watcher<'a> {
    rig: &'a Rig,
    attends: bool,
    homes: bool,
    /// Homing may leave the travel.
    has_agreed_to_home: Cell<bool>,
    /// The machine's turns for one of the file's.
    gearing: f64,
    mark: Cell<f64>,
    /// The switch that is to be pressed once the shaft turns.
    to_press: Cell<Option<Mishap>>,
    has_swapped_switches: bool,
    /// A line for the console, at the first question of this kind.
    meddles: Option<(Question, &'a str)>,
}

impl<'a> Watcher<'a> {
    fn absent(rig: &'a Rig) -> Self {
        let (mark, to_press, has_agreed_to_home) = Default::default();
        Self {
            rig,
            attends: false,
            homes: false,
            has_agreed_to_home,
            gearing: 1.0,
            mark,
            to_press,
            has_swapped_switches: false,
            meddles: None,
        }
    }

    fn present(rig: &'a Rig) -> Self {
        Self { attends: true, homes: true, ..Self::absent(rig) }
    }

    fn set(&self, mishap: Mishap, on: bool) {
        self.rig.simulator.set_mishap(0, mishap, on, now());
    }

    async fn verify(&self, travel: f64, interrupted: impl Future) -> (Report, f64) {
        let rig = self.rig;
        let gateway = Gateway::new(verify::config_for_trials(&rig.gateway.config), true);
        let verification = Verification { gateway, port: rig.simulator.opener(0), travel, person: self };
        let mut farthest: f64 = 0.0;
        let watch = async {
            loop {
                let shaft = rig.shaft();
                if !self.has_agreed_to_home.get() {
                    farthest = farthest.max(shaft.turns.abs());
                }
                if shaft.turns_per_second != 0.0
                    && let Some(switch) = self.to_press.take()
                {
                    pass(500).await;
                    self.set(switch, true);
                }
                pass(5).await;
            }
        };
        let report = tokio::select! {
            report = verification.run(|| Ok(()), interrupted) => report,
            () = watch => unreachable!(),
        };
        println!("{report}");
        (report, farthest)
    }
}

impl Person for Watcher<'_> {
    fn attends(&self) -> bool {
        self.attends
    }

    fn tell(&self, _: &str) {}

    async fn ask(&self, question: &Question) -> String {
        if let Some((_, line)) =
            self.meddles.as_ref().filter(|(kind, _)| discriminant(kind) == discriminant(question))
        {
            self.rig.sim(line);
        }
        pass(1500).await;
        let gone = (self.rig.turns() - self.mark.get()) * self.gearing;
        let is_so = match question {
            Question::Mark { .. } => {
                return {
                    self.mark.set(self.rig.turns());
                    String::new()
                };
            }
            Question::HowFar { .. } => return gone.to_string(),
            Question::WentPositive => gone > 0.0,
            Question::IsBack => gone.abs() < 0.02,
            Question::TryLimit { positive, .. } => {
                let is_positive = *positive != self.has_swapped_switches;
                self.to_press.set(Some(if is_positive {
                    Mishap::LimitPositive
                } else {
                    Mishap::LimitNegative
                }));
                true
            }
            Question::Release => {
                [Mishap::LimitPositive, Mishap::LimitNegative]
                    .into_iter()
                    .for_each(|switch| self.set(switch, false));
                true
            }
            Question::TryHoming => {
                self.has_agreed_to_home.set(self.homes);
                self.homes
            }
            Question::HomedRightly => (self.rig.turns() - self.rig.shaft().home).abs() < 1.1,
            Question::HasPressed | Question::TryPowerCycle => true,
            Question::CyclePower => {
                self.set(Mishap::Power, true);
                pass(5000).await;
                self.set(Mishap::Power, false);
                true
            }
        };
        if is_so { "y" } else { "n" }.to_owned()
    }
}

/// With room to move: an SZZC's home is its limit switch.
fn machine(path: &str, more: &str, quirks: &[Quirk]) -> Rig {
    let rig = Rig::built(&axis(path, more), quirks);
    rig.simulator.with_shaft(0, |shaft| {
        shaft.home *= 6.0;
        shaft.limit_reverse = shaft.limit_reverse.map(|_| shaft.home);
    });
    rig
}

fn verdict(report: &Report, trial: Trial) -> &Verdict {
    &report.verdicts.iter().find(|(each, _)| *each == trial).unwrap().1
}

#[tokio::test(start_paused = true)]
async fn a_sound_drive_passes_within_its_travel_and_keeps_its_flash() {
    let more = [
        "",
        "invert = true\nmodulo = 0.3\nbacklash = 0.2",
        "min_position = 5\nmax_position = 6\nhome_position = 5",
    ];
    for (path, (travel, more)) in
        PATHS.iter().flat_map(|path| [0.5, 2.0, 1e6].into_iter().zip(more).map(move |case| (path, case)))
    {
        let rig = machine(path, more, &[]);
        rig.simulator.with_shaft(0, |shaft| (shaft.limit_forward, shaft.limit_reverse) = (None, None));
        let flash = rig.drive()["flash"].clone();
        let (report, _) = Watcher::absent(&rig).verify(travel, pending::<()>()).await;
        assert_eq!(
            (report.objection(), &report.findings.differences[..]),
            (None, &[][..]),
            "{path} {travel}"
        );
        for (trial, verdict) in &report.verdicts {
            let lacks_it = matches!(trial, Trial::NewTarget | Trial::SmallMoves | Trial::Return)
                && !MEASURING.contains(path);
            assert_eq!(
                verdict.word(),
                if lacks_it { "untried" } else { "confirmed" },
                "{path} {travel}: {trial:?}"
            );
        }
        assert!(report.assumptions().iter().all(|(_, verdict)| verdict.word() != "different"));
        let shaft = rig.shaft();
        assert!(
            shaft.travelled <= travel.min(13.0) && shaft.turns.abs() < 0.02 && !shaft.moving(),
            "{path}: {shaft:?}"
        );
        assert_eq!(rig.drive()["flash"], flash);
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_person_the_switches_homing_and_a_power_cycle_are_tried() {
    for path in PATHS {
        let rig = machine(path, "", &[]);
        let (report, _) = Watcher::present(&rig).verify(2.0, pending::<()>()).await;
        assert_eq!((report.objection(), report.verdicts.len()), (None, Trial::ALL.len()), "{path}");
        for (trial, verdict) in report.verdicts.iter().filter(|(trial, _)| trial.needs_a_person()) {
            let lacks_it =
                matches!(trial, Trial::PositiveLimit | Trial::NegativeLimit) && path.starts_with("yz");
            assert_eq!(verdict.word(), if lacks_it { "untried" } else { "confirmed" }, "{path}: {trial:?}");
        }
        assert_eq!(
            (report.findings.fitting().count(), &report.findings.unexplained[..]),
            (0, &[][..]),
            "{path}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_quirk_is_confirmed_away_and_none_takes_the_motor_beyond_its_travel() {
    let mut told = Vec::new();
    for (quirk, path) in drives::quirks().flat_map(|quirk| PATHS.map(|path| (quirk, path))) {
        let rig = machine(path, "", &[quirk]);
        if !rig.gateway.config.axes[0].can_have(quirk) {
            continue;
        }
        let (report, farthest) = Watcher::present(&rig).verify(2.0, pending::<()>()).await;
        assert!(farthest <= 2.0, "{quirk:?} on {path}: {farthest}");
        for (assumption, verdict) in report.assumptions() {
            match (assumption.quirks.contains(&quirk), verdict.word()) {
                (true, "different") => told.push(quirk.name),
                (true, word) => assert_eq!(word, "untried", "{quirk:?} on {path}"),
                (false, word) => assert_ne!(word, "different", "{quirk:?} on {path}: {}", assumption.claim),
            }
        }
    }
    told.dedup();
    let expected = "can-answers-at-once slow-parameter-write tcrsm-clamps-period tcrsm-refuses-short-status \
        yz-ignores-vendor-absolute yz-disobeys-vendor-absolute yz-ignores-nearer-target yz-homing-ignores-stop \
        yz-homes-the-other-way yz-battery yz-hanging-load ffaa-no-steps-after-stop szzc-announces szzc-one-input-code \
        szzc-slow-direction pulse-clock-fast zero-before-reply";
    assert_eq!(told.join(" "), expected);
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_ignores_stops_is_unsafe_and_ends_within_the_travel() {
    for (path, travel) in PATHS.iter().flat_map(|path| [0.5, 20.0].map(|travel| (path, travel))) {
        let rig = machine(path, "", &[quirks::IGNORES_STOPS]);
        let (report, farthest) = Watcher::absent(&rig).verify(travel, pending::<()>()).await;
        assert!(
            report.objection().unwrap().contains("\"stop\" has ended the trials: the motor has gone on"),
            "{path}"
        );
        assert!(farthest <= travel && !rig.shaft().moving(), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_interruption_or_a_surprise_stops_the_motor() {
    for path in PATHS {
        let rig = machine(path, "", &[]);
        let under_way = rig.until("it is under way", || rig.turns() > 0.3);
        let (report, farthest) = Watcher::absent(&rig).verify(13.0, under_way).await;
        assert!(report.objection().unwrap().contains("interrupted in the trial \"first move\""), "{path}");
        assert!(farthest < 0.4 && !rig.shaft().moving(), "{path}");

        let rig = machine(path, "", &[]);
        let goes_mute = async {
            rig.until("it is under way", || rig.turns() > 0.3).await;
            rig.sim("replies off");
            pending::<()>().await
        };
        let (report, farthest) = Watcher::absent(&rig).verify(13.0, goes_mute).await;
        assert!(
            report.objection().is_some() && farthest < 0.6 && !rig.shaft().moving(),
            "{path}: {farthest}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_person_sees_amiss_ends_the_trials_and_names_its_key() {
    for (gearing, key) in
        [(-1.0, "Set `invert = true`."), (4.0, "Set `travel_per_rev` to what the mechanics give, about 4,")]
    {
        let rig = machine("szzc", "", &[]);
        let (report, _) = Watcher { gearing, ..Watcher::present(&rig) }.verify(2.0, pending::<()>()).await;
        assert!(
            report.objection().is_some()
                && report.to_string().split_once("Keys to set").unwrap().1.contains(key)
        );
        assert!(rig.shaft().travelled < 0.2);
    }
    for path in STEPPERS {
        let rig = machine(path, "", &[]);
        let watcher = Watcher { has_swapped_switches: true, ..Watcher::present(&rig) };
        let (report, _) = watcher.verify(2.0, pending::<()>()).await;
        assert!(!verdict(&report, Trial::PositiveLimit).is_safe(), "{path}");
    }
    let rig = machine("rtu", "", &[]);
    let (report, farthest) =
        Watcher { homes: false, ..Watcher::present(&rig) }.verify(2.0, pending::<()>()).await;
    assert!(
        report.objection().is_none() && verdict(&report, Trial::Homing).word() == "untried" && farthest < 2.0
    );
}

#[tokio::test(start_paused = true)]
async fn the_key_that_a_report_names_makes_the_drive_pass() {
    let slow_bus = axis("szzc", "") + "[bus.szzc]\nport = '/dev/szzc'\ngap_ms = 800\n";
    for (path, quirk, key, mended) in [
        ("szzc", quirks::SZZC_SLOW_DIRECTION, "Set `gap_ms = 800`", slow_bus),
        ("yz", quirks::YZ_HANGING_LOAD, "Set `in_position_window`", axis("yz", "in_position_window = 0.006")),
        ("yzv", quirks::YZ_DISOBEYS_VENDOR_ABSOLUTE, "Set `vendor_codes = false`", axis("yz", "")),
    ] {
        let rig = machine(path, "", &[quirk]);
        let (report, _) = Watcher::present(&rig).verify(13.0, pending::<()>()).await;
        assert!(
            report.objection().is_some()
                && report.to_string().split_once("Keys to set").unwrap().1.contains(key),
            "{path}"
        );
        let rig = Rig::built(&mended, &[quirk]);
        rig.sim("switch reverse");
        let (report, _) = Watcher::absent(&rig).verify(13.0, pending::<()>()).await;
        assert!(report.objection().is_none() && rig.turns().abs() < 0.05, "{path}");
    }
}

#[test]
fn every_quirk_has_a_row_on_a_page() {
    let pages = KINDS.iter().map(|kind| kind.page).chain([include_str!("../../docs/drives/adapters.md")]);
    let rows: Vec<_> = pages.flat_map(|page| Assumption::on_page(page).unwrap()).collect();
    assert!(rows.iter().all(|row| !row.otherwise.is_empty() && !row.otherwise.contains(['*', '['])));
    let lacking: Vec<_> =
        drives::quirks().filter(|quirk| rows.iter().all(|row| !row.quirks.contains(quirk))).collect();
    // That one is the trial "stop".
    assert_eq!(lacking, [quirks::IGNORES_STOPS]);
}

#[tokio::test(start_paused = true)]
async fn what_befalls_the_drive_at_a_question_or_in_a_stop_is_no_pass() {
    for (path, moment, line) in [
        ("yz", Question::TryHoming, "push 3"),
        ("rtu", Question::TryHoming, "power off"),
        ("ffaa", Question::IsBack, "input 7 on"),
        ("szzc", Question::IsBack, "input 3 on"),
    ] {
        let rig = machine(path, "", &[]);
        let watcher = Watcher { homes: false, meddles: Some((moment, line)), ..Watcher::present(&rig) };
        assert!(watcher.verify(2.0, pending::<()>()).await.0.objection().is_some(), "{path}: {line}");
    }
    for (path, line) in [("ffaa", "input 7 on"), ("szzc", "input 3 on"), ("rtu", "input 1 on")] {
        let rig = machine(path, "", &[]);
        let moment = Question::TryLimit { positive: true, seconds: 0 };
        let (report, _) = Watcher { meddles: Some((moment, line)), ..Watcher::present(&rig) }
            .verify(2.0, pending::<()>())
            .await;
        assert!(!verdict(&report, Trial::PositiveLimit).is_safe(), "{path}: a switch that is stuck");
    }
    for (path, fault) in [("szzc", "power"), ("ffaa", "power"), ("ffaa", "cable")] {
        let rig = machine(path, "", &[quirks::FFAA_STARTS_QUICKLY]);
        let dips = async {
            rig.until("it is in the trial of Stop", || rig.shaft().travelled > 2.4).await;
            rig.sim(&format!("{fault} off"));
            pass(if fault == "power" { 20 } else { 60_000 }).await;
            rig.sim(&format!("{fault} on"));
            pending::<()>().await
        };
        let (report, _) = Watcher::absent(&rig).verify(13.0, dips).await;
        assert!(
            report.objection().is_some() && (fault == "power" || report.findings.fits.is_empty()),
            "{path}: {fault}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn homing_that_ignores_its_stop_is_never_confirmed_however_near_its_mark_is() {
    for turns in [0.1, 0.2, 0.3, 0.35, 0.4, 0.5, 0.8, 1.2, 3.0] {
        let rig = machine("yz", "", &[quirks::YZ_HOMING_IGNORES_STOP]);
        rig.simulator.with_shaft(0, |shaft| (shaft.home, shaft.home_side) = (turns, 1.0));
        let (report, _) = Watcher::present(&rig).verify(2.0, pending::<()>()).await;
        let word = verdict(&report, Trial::HomingStop).word();
        assert!(report.objection().is_some() || (word == "untried" && turns < 0.4), "{turns}: {word}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_battery_is_confirmed_only_if_it_is_there() {
    for quirks in [&[quirks::YZ_BATTERY][..], &[]] {
        let rig = machine("yz", "absolute_encoder = true", quirks);
        save_servo_register(&rig, Register::GearNumerator, 0).await;
        let (report, _) = Watcher::present(&rig).verify(2.0, pending::<()>()).await;
        assert_eq!(
            verdict(&report, Trial::PowerCycle).word(),
            if quirks.is_empty() { "different" } else { "confirmed" }
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_that_is_ignored_at_an_interruption_is_told() {
    for path in PATHS {
        let rig = machine(path, "", &[quirks::IGNORES_STOPS]);
        let under_way = rig.until("it is under way", || rig.turns() > 0.15);
        let (report, _) = Watcher::absent(&rig).verify(13.0, under_way).await;
        assert!(report.objection().unwrap().contains("has not obeyed"), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_power_cycle_is_offered_for_a_drive_that_then_moves_by_itself() {
    let homing_servo = async || {
        let rig = machine("yz", "", &[]);
        save_servo_register(&rig, Register::Special, 1).await;
        rig
    };
    let returning_servo =
        machine("yz", "absolute_encoder = true", &[quirks::YZ_BATTERY, quirks::YZ_RETURNS_AT_POWER_UP]);
    for rig in
        [homing_servo().await, returning_servo, machine("szzc", "parameters = { home_on_power_up = 1 }", &[])]
    {
        let (report, farthest) =
            Watcher { homes: false, ..Watcher::present(&rig) }.verify(2.0, pending::<()>()).await;
        assert!(farthest <= 2.0 && verdict(&report, Trial::PowerCycle).word() == "untried", "{}", rig.name);
    }
    // Only its flash has it, as after an earlier gateway's `Enable`.
    let rig = homing_servo().await;
    rig.whisper(&write(1, Register::Special, 0));
    let (report, _) = Watcher { homes: false, ..Watcher::present(&rig) }.verify(2.0, pending::<()>()).await;
    assert!(report.objection().unwrap().contains("by itself"));
}
