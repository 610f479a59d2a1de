//! Frames that belong to no exchange on one side, and their partners on the other.

/// How far apart, in seconds, a drive and the simulator may send the same thing. Arrival depends on a ramp
/// that the manuals leave open, and noise is stamped only when the next request goes.
pub const SOME_TIME: f64 = 2.5;
/// An answer that is due at once may come after the gateway has gone on to its next request.
pub const A_MOMENT: f64 = 0.06;
/// Of the drive's frames, those that are tried for one of the simulator's.
const MAX_TRIED: usize = 256;

pub struct Loose {
    pub packet: usize,
    /// `None` for bytes that are no frame, and may hold several.
    pub axis: Option<usize>,
    pub clock: f64,
    pub bytes: Vec<u8>,
    /// What a partner must have too. Empty once it has one.
    pub topic: Vec<u8>,
    /// In seconds.
    pub patience: f64,
}

/// Leaves on each side, which is in the order of time, those with no partner.
pub fn pair_off(heard: &mut Vec<Loose>, simulated: &mut Vec<Loose>) {
    let mut first = 0;
    for own in simulated.iter_mut() {
        while heard
            .get(first)
            .is_some_and(|other| other.topic.is_empty() || other.clock < own.clock - SOME_TIME)
        {
            first += 1;
        }
        let near = heard[first..].iter_mut().take(MAX_TRIED);
        let partners =
            near.filter(|other| (other.clock - own.clock).abs() <= own.patience).filter_map(|other| {
                let at = match other.axis {
                    Some(_) => (other.topic == own.topic).then_some(0),
                    None => other.topic.windows(own.topic.len().max(1)).position(|bytes| bytes == own.topic),
                };
                at.map(|at| (other, at))
            });
        let apart = |other: &Loose| (other.clock - own.clock).abs();
        if let Some((other, at)) = partners.min_by(|(one, _), (other, _)| apart(one).total_cmp(&apart(other)))
        {
            other.topic.drain(at..at + own.topic.len());
            own.topic.clear();
        }
    }
    heard.retain(|frame| !frame.topic.is_empty());
    simulated.retain(|frame| !frame.topic.is_empty());
}
