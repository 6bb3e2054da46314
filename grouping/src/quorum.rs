//! All quorum arithmetic.

/// The thresholds for a number of voters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quorum {
    voters: usize,
}

impl Quorum {
    pub fn of(voters: usize) -> Self {
        Self { voters }
    }

    /// Over two thirds: what the log, a seal and a resolution need.
    pub fn agreement(self) -> usize {
        self.voters * 2 / 3 + 1
    }

    /// Over one third: enough to include an honest voter.
    pub fn one_honest(self) -> usize {
        self.voters / 3 + 1
    }

    /// How many of a seal's signers must have recomputed every root.
    pub fn checks(self) -> usize {
        self.one_honest().max(2)
    }

    /// How many voters can be lost with the log still moving.
    pub fn tolerance(self) -> usize {
        self.voters.saturating_sub(self.agreement())
    }

    /// The third with the longest tenure. Rounding up keeps it larger than the tolerance.
    pub fn candidates(self) -> usize {
        self.voters.div_ceil(3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_quorums_share_an_honest_voter_and_a_candidate_outlives_the_tolerance() {
        for voters in 1..=256 {
            let quorum = Quorum::of(voters);
            assert!(2 * quorum.agreement() - voters > quorum.tolerance());
            assert!(quorum.one_honest() > quorum.tolerance());
            assert!(quorum.candidates() > quorum.tolerance());
        }
        assert_eq!([3, 4, 7, 22].map(|voters| Quorum::of(voters).tolerance()), [0, 1, 2, 7]);
    }
}
