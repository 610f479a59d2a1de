//! The safe states of outputs.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, Flag, Outcome};

const OUTPUT_PATHS: [&str; 2] = ["ffaa", "szzc"];

/// The levels of outputs 1 and 2 at the simulated drive.
fn read_levels(rig: &Rig) -> u64 {
    let drive = rig.drive();
    let read_bit = |name: &str| u64::from(drive[name] == true);
    drive["outputs"].as_u64().unwrap_or(read_bit("output") | read_bit("leds") << 1)
}

async fn write_outputs(rig: &Rig, mask: u16, levels: u16, input: Option<u8>) {
    let ticket = rig.gateway.update(|plant| plant.write_outputs(0, &CLIENT, mask, levels, input));
    assert_eq!(ended(&ticket).await, Outcome::Done);
}

fn make_tables(path: &str, safe_state: &str) -> String {
    format!("{}[output.valve]\ndevice = '{path}'\nnumber = 2\n{safe_state}\n", axis(path, ""))
}

#[tokio::test(start_paused = true)]
async fn outputs_take_their_safe_state_when_the_watchdog_of_their_writer_expires() {
    for path in OUTPUT_PATHS {
        for (keys, expected) in [("", 0), ("safe_state = 'on'", 2), ("invert = true", 2)] {
            let (rig, service) = serving(&make_tables(path, keys)).await;
            assert_eq!(read_levels(&rig), expected, "{path} {keys}");
            let mut plc = greeted(&service);
            plc.write(1, 8, &[500]);
            plc.write_output(1, 1, true);
            plc.write_output(1, 2, expected == 0);
            pass(400).await;
            assert_eq!(read_levels(&rig), 3 - expected, "{path} {keys}");
            pass(600).await;
            assert_eq!(
                (read_levels(&rig), rig.status().outputs.into()),
                (expected, expected),
                "{path} {keys}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn outputs_take_their_safe_state_at_exit_and_after_a_crash() {
    for (path, crashes) in OUTPUT_PATHS.into_iter().flat_map(|path| [(path, false), (path, true)]) {
        let mut rig = Rig::online(&make_tables(path, "safe_state = 'on'"), &[]).await;
        write_outputs(&rig, 3, 1, None).await;
        assert_eq!(read_levels(&rig), 1);
        if crashes {
            rig = rig.restarted(async |_| {}).await;
            pass(1000).await;
            assert_eq!(rig.status().outputs, 2, "{path}");
        } else {
            assert_eq!(rig.gateway.shut_down().await, [0; 0]);
        }
        assert_eq!(read_levels(&rig), 2, "{path} {crashes}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_output_that_is_held_keeps_its_level() {
    let rig = Rig::online(&make_tables("ffaa", "safe_state = 'hold'"), &[]).await;
    write_outputs(&rig, 3, 3, None).await;
    let rig = rig.restarted(async |_| {}).await;
    pass(1000).await;
    assert_eq!((read_levels(&rig), rig.status().outputs), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn an_output_that_waits_for_an_input_is_cancelled_at_first_contact() {
    let rig = Rig::one("ffaa").await;
    write_outputs(&rig, 0x80, 0x80, Some(5)).await;
    let rig = rig.restarted(async |_| {}).await;
    rig.order(QuickStop).await;
    rig.wait_for_safe_outputs().await;
    rig.sim("input 5 on");
    pass(500).await;
    assert_eq!((read_levels(&rig), rig.has(Flag::Online)), (0, true));
}

#[tokio::test(start_paused = true)]
async fn a_client_whose_watchdog_has_expired_switches_no_output_until_it_resets() {
    for path in OUTPUT_PATHS {
        let (rig, service) = serving(&axis(path, "")).await;
        let mut plc = greeted(&service);
        plc.write(1, 8, &[500]);
        for expected in [0, 1] {
            for _ in 0..100 {
                plc.write_output(1, 1, true);
                pass(20).await;
            }
            assert_eq!(read_levels(&rig), expected, "{path}");
            plc.write(1, 0, &[Reset.code()]);
        }
    }
}
