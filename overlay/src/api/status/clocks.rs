//! Whose clock is wrong, by the times in heartbeats.

use std::time::Duration;

use grouping::MemberId;

use super::{Topic, Warning};

/// At two hours a member's proposals are turned down, or it turns down everyone's.
const NOTICEABLE_MS: i128 = 30 * 60 * 1000;

const NAMED: usize = 3;

/// `ahead_ms` has, for each member online, how far its clock is ahead of this one's. The middle clock counts as right.
pub(super) fn of_clocks(ahead_ms: &[(MemberId, i128)]) -> Option<Warning> {
    let mut all: Vec<_> = ahead_ms.iter().map(|(_, ms)| *ms).chain([0]).collect();
    all.sort_unstable();
    // Of two middle clocks, the one nearer to ours, so that one liar in a pair is not believed.
    let right = std::cmp::min_by_key(all[(all.len() - 1) / 2], all[all.len() / 2], |ms| ms.abs());
    if right.abs() > NOTICEABLE_MS {
        return Some(Topic::Clock.warn(format!(
            "This machine's clock is {} the other members'. Set it right: from 2 hours on, that holds the group up.",
            difference(-right)
        )));
    }
    let wrong = ahead_ms.iter().filter(|(_, ms)| (ms - right).abs() > NOTICEABLE_MS).take(NAMED);
    let wrong: Vec<_> =
        wrong.map(|(id, ms)| format!("member {id:.8}'s is {} the rest", difference(ms - right))).collect();
    (!wrong.is_empty()).then(|| Topic::Clock.warn(format!("Clocks differ: {}.", wrong.join(", and "))))
}

fn difference(ahead_ms: i128) -> String {
    let minutes = u32::try_from((ahead_ms.abs() + 30_000) / 60_000).unwrap_or(u32::MAX);
    let time = humantime::format_duration(Duration::from_secs(60) * minutes);
    format!("{time} {}", if ahead_ms > 0 { "ahead of" } else { "behind" })
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;

    use super::*;

    fn text(minutes_ahead: &[i128]) -> Option<String> {
        let clocks: Vec<_> = minutes_ahead.iter().map(|it| (MemberId(PublicKey([1; 32])), it * 60_000)).collect();
        of_clocks(&clocks).map(|warning| warning.text)
    }

    #[test]
    fn the_clock_that_differs_from_most_is_named() {
        assert_eq!([text(&[]), text(&[29, -29, 0])], [None, None]);
        assert!(text(&[-180, -180, -181]).unwrap().starts_with("This machine's clock is 3h ahead of"));
        assert!(text(&[0, 1, -180]).unwrap().ends_with("is 3h behind the rest."));
        assert!(text(&[i128::from(u64::MAX) / 60_000]).unwrap().starts_with("Clocks differ"));
    }
}
