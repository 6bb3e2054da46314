//! Counting the endorsements in members' news. Every voter does, so no duty node can sit on a decision.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use grouping::{Backing, Certificate, Certified, Entry, FORMAT_LEVEL, Group, Holdups, Motion, Resolution};

use super::governor::Governor;

/// How many of `backers`, from the first on, carry `resolution`.
fn fewest_that_carry(group: &Group, resolution: &Resolution, backers: &[Backing]) -> usize {
    let carry = |count: &usize| {
        group.check_support(resolution, &backers[..*count].iter().map(|backing| backing.member).collect()).is_ok()
    };
    (1..backers.len()).find(carry).unwrap_or(backers.len())
}

impl Governor {
    /// A motion that is turned down here has been overtaken, or is waiting for the log already.
    pub(super) async fn tally(&self, group: &Group) {
        let (is_voter, candidates, mut ballots) = (group.is_voter(self.view.me()), group.candidates(), BTreeMap::new());
        // A tally lapses with its oldest endorsement, so it has no more than it needs, or a cheat could add one for that.
        let by_freshness = |backing: &Backing| Reverse(backing.entries_left(group));
        for (resolution, mut backers) in self.peers.endorsements(group, |_| true) {
            let members = backers.iter().map(|backing| backing.member).collect();
            match resolution {
                Resolution::Elect { term, candidate } if term == group.term() && candidates.contains(&candidate) => {
                    let cast = backers.into_iter().filter(|backing| group.is_voter(backing.member));
                    ballots.extend(cast.map(|backing| (backing.member, (candidate, backing))));
                }
                Resolution::Recover { head, survivors }
                    if head == group.head()
                        && survivors.contains_key(&self.view.me())
                        && survivors.keys().eq(&members) =>
                {
                    // Every survivor builds this same entry.
                    let motions = vec![Motion::Recover(survivors)];
                    let entry = Entry { height: group.height().next(), parent: head, time: group.time(), motions };
                    self.consensus
                        .append_certified(vec![Certified { entry, certificate: Certificate::Recovery(backers) }])
                        .await
                        .ok();
                }
                Resolution::Elect { .. } | Resolution::Recover { .. } | Resolution::EndGrace { .. } => {}
                _ if is_voter && group.check_support(&resolution, &members).is_ok() => {
                    backers.sort_by_key(by_freshness);
                    backers.truncate(fewest_that_carry(group, &resolution, &backers));
                    self.consensus.submit(Motion::Resolve { resolution: Box::new(resolution), backers }).await.ok();
                }
                _ => {}
            }
        }
        if is_voter && ballots.len() >= group.quorum().agreement() {
            let mut ballots: Vec<_> = ballots.into_values().collect();
            ballots.sort_by_key(|(_, backing)| by_freshness(backing));
            ballots.truncate(group.quorum().agreement());
            self.consensus.submit(Motion::Elect { ballots }).await.ok();
        }
        let level = group.shared_format_level().min(FORMAT_LEVEL);
        if is_voter && level > group.format_level() && !Holdups::of(group, level).need_authority() {
            self.consensus.submit(Motion::RaiseFormat(level)).await.ok();
        }
    }
}
