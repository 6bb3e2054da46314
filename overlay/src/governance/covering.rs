//! Whether a spare should move to the seat of a member that is away, as a pure function.

use std::time::Duration;

use grouping::MemberId;
use tfr::{FragmentSet, Position};

/// A seated member, as the spare sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seated {
    pub(super) member: MemberId,
    pub(super) position: Position,
    pub(super) fragments: FragmentSet,
    /// `None` while it is online.
    pub(super) away_for: Option<Duration>,
}

/// How long a seat must have been unattended before a spare moves to it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Patience {
    /// It has fetched little so far, so moving costs little.
    pub(super) is_newcomer: bool,
    /// One more loss would put blocks out of reach.
    pub(super) is_at_risk: bool,
    /// Long enough to have heard from a member that is there.
    pub(super) moment: Duration,
    pub(super) heartbeat: Duration,
    pub(super) grace: Duration,
}

impl Patience {
    /// A move fetches a whole share, so it is not made for a reboot, nor for a night unless the margin is gone.
    fn wait(self) -> Duration {
        if self.is_newcomer {
            self.moment
        } else if self.is_at_risk {
            (5 * self.heartbeat).min(self.grace / 4).max(self.moment)
        } else {
            (self.grace / 4).max(self.moment)
        }
    }
}

/// The member whose seat `spare` should repeat: of those whose seats nobody online holds, the longest away.
pub(super) fn member_to_cover(spare: MemberId, seated: &[Seated], patience: Patience) -> Option<MemberId> {
    let own = seated.iter().find(|it| it.member == spare)?;
    let online = || seated.iter().filter(|it| it.away_for.is_none());
    // Only the deeper of two that hold the same moves, or both might.
    let only_repeats = online().any(|it| it.position.level < own.position.level && it.fragments == own.fragments);
    let is_unattended = |away: &&Seated| online().all(|it| it.position.seat != away.position.seat);
    let unattended = seated.iter().filter(|it| it.away_for >= Some(patience.wait())).filter(is_unattended);
    unattended.max_by_key(|it| it.away_for).map(|it| it.member).filter(|_| only_repeats)
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;
    use tfr::{FragmentNo, Seat};

    use super::*;

    const PATIENCE: Patience = Patience {
        is_newcomer: false,
        is_at_risk: false,
        moment: Duration::from_secs(1),
        heartbeat: Duration::from_secs(2),
        grace: Duration::from_secs(400),
    };

    /// Each member is a level, a seat, and the seconds that it has been away. Members are numbered in this order.
    fn choice(spare: u8, members: &[(u16, u16, Option<u64>)], patience: Patience) -> Option<u8> {
        let seated = |(&(level, seat, away), no): (&(_, _, Option<u64>), u8)| Seated {
            member: MemberId(PublicKey([no; 32])),
            position: Position { level, seat: Seat(seat) },
            fragments: FragmentSet::from_iter([FragmentNo(seat)]),
            away_for: away.map(Duration::from_secs),
        };
        let seated: Vec<_> = members.iter().zip(0..).map(seated).collect();
        member_to_cover(MemberId(PublicKey([spare; 32])), &seated, patience).map(|member| member.0.0[0])
    }

    #[test]
    fn a_newcomer_moves_at_once_a_spare_soon_if_the_margin_is_gone_and_else_after_a_quarter_of_the_grace_period() {
        let moves_after = |patience| {
            (0..200).find(|&away| choice(2, &[(0, 0, None), (0, 1, Some(away)), (1, 0, None)], patience) == Some(1))
        };
        assert_eq!(moves_after(Patience { is_newcomer: true, ..PATIENCE }), Some(1));
        assert_eq!(moves_after(Patience { is_at_risk: true, ..PATIENCE }), Some(10));
        assert_eq!(moves_after(PATIENCE), Some(100));
    }

    #[test]
    fn the_seat_that_has_been_unattended_longest_is_covered_and_none_twice() {
        let members = [(0, 0, None), (0, 1, Some(300)), (0, 2, Some(200)), (1, 0, None), (1, 1, None)];
        assert_eq!(choice(3, &members[..4], PATIENCE), Some(1));
        assert_eq!(choice(3, &members, PATIENCE), Some(2));
    }

    #[test]
    fn a_member_whose_own_fragments_are_needed_stays() {
        let members = [(0, 0, None), (0, 1, Some(300)), (0, 2, Some(200)), (1, 0, None), (1, 1, None)];
        assert_eq!([0, 4].map(|member| choice(member, &members, PATIENCE)), [None, None]);
    }
}
