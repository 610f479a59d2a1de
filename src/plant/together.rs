//! The speeds with which the members of a group arrive at once. Times are seconds, lengths turns.

use crate::axis::{Rpm, Travel};

/// No drive goes slower.
const SLOWEST: Rpm = Rpm(1.0);
/// The whole move is made longer only for a closer arrival than this: about one frame at 9600 baud, by which
/// the starts differ anyway.
const WORTHWHILE: f64 = 0.02;

/// One for each, and none above its top speed.
pub(super) fn speeds(travels: &[Travel]) -> Vec<Rpm> {
    let soonest = travels.iter().map(|travel| time_at(travel, travel.top_speed)).fold(0.0, f64::max);
    // A slow member's whole rpm are far apart, so the others may do better to wait for its next lower one.
    let stepped = travels.iter().filter(|travel| travel.whole_rpm);
    let mut times: Vec<_> =
        stepped.map(|travel| time_at(travel, Rpm(exact_speed(travel, soonest).0.floor()))).collect();
    times.retain(|time| *time > soonest);
    times.sort_by(f64::total_cmp);
    // One that is early even at its slowest has no say.
    let can_keep_time = |travel: &&Travel| time_at(travel, SLOWEST) >= soonest;
    let spread = |time: f64| {
        let arrivals =
            travels.iter().filter(can_keep_time).map(|travel| time_at(travel, nearest_speed(travel, time)));
        let (first, last) =
            arrivals.fold((f64::MAX, 0.0_f64), |(first, last), at| (first.min(at), last.max(at)));
        last - first
    };
    let mut best = (soonest, spread(soonest));
    for time in times {
        let spread = spread(time);
        if spread + WORTHWHILE < best.1 {
            best = (time, spread);
        }
    }
    travels.iter().map(|travel| nearest_speed(travel, best.0)).collect()
}

fn ramp_of(travel: &Travel) -> f64 {
    travel.ramp.map_or(f64::INFINITY, |ramp| ramp.0 / 60.0)
}

fn time_at(travel: &Travel, speed: Rpm) -> f64 {
    let ramp = ramp_of(travel);
    let of_leg = |turns: &f64| {
        // A short leg never reaches its speed.
        let peak = (speed.0 / 60.0).min((turns * ramp).sqrt());
        turns / peak + peak / ramp
    };
    travel.turns.iter().filter(|turns| **turns > 0.0).map(of_leg).sum()
}

/// The lowest that takes no longer. By bisection, since each leg may or may not reach it.
fn exact_speed(travel: &Travel, time: f64) -> Rpm {
    /// Brings 65,535 rpm down to a ten-thousandth.
    const HALVINGS: usize = 30;
    let (mut slow, mut fast) = (SLOWEST.0, travel.top_speed.0);
    for _ in 0..HALVINGS {
        let middle = slow.midpoint(fast);
        if time_at(travel, Rpm(middle)) > time { slow = middle } else { fast = middle }
    }
    Rpm(fast)
}

fn nearest_speed(travel: &Travel, time: f64) -> Rpm {
    if time_at(travel, travel.top_speed) >= time {
        return travel.top_speed;
    }
    let exact = exact_speed(travel, time);
    if !travel.whole_rpm {
        return exact;
    }
    let [lower, higher] = [exact.0.floor(), exact.0.ceil()].map(Rpm);
    if time_at(travel, lower) - time < time - time_at(travel, higher) { lower } else { higher }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::axis::RpmPerSecond;

    fn travel(turns: f64, rpm: f64, whole_rpm: bool) -> Travel {
        Travel { turns: [turns, 0.0], ramp: Some(RpmPerSecond(3000.0)), top_speed: Rpm(rpm), whole_rpm }
    }

    #[test]
    fn the_others_wait_for_a_member_whose_speed_steps_are_coarse() {
        // In 6 s it would need 2.5 rpm. At 2 it takes 7.5 s, which 240 rpm match.
        assert_eq!(speeds(&[travel(29.5, 300.0, true), travel(0.25, 300.0, true)]), [Rpm(239.0), Rpm(2.0)]);
    }

    #[test]
    fn a_member_that_would_need_less_than_one_rpm_holds_up_nobody() {
        assert_eq!(speeds(&[travel(30.0, 300.0, true), travel(0.001, 300.0, true)]), [Rpm(300.0), Rpm(1.0)]);
    }

    proptest! {
        #[test]
        fn no_speed_is_raised_and_the_move_takes_twice_as_long_at_most(
            members in prop::collection::vec((0.0..50.0, 1..3000_u16, any::<bool>()), 1..8),
        ) {
            let travels: Vec<_> = members.iter().map(|&(turns, rpm, whole)| travel(turns, rpm.into(), whole)).collect();
            let soonest = travels.iter().map(|travel| time_at(travel, travel.top_speed)).fold(0.0, f64::max);
            for (travel, speed) in travels.iter().zip(speeds(&travels)) {
                prop_assert!((1.0..=travel.top_speed.0).contains(&speed.0));
                prop_assert!(!travel.whole_rpm || speed.0.fract() == 0.0);
                prop_assert!(time_at(travel, speed) <= 2.0 * soonest + 1e-6);
            }
        }
    }
}
