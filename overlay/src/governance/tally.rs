//! Counting the endorsements in members' news. Every voter does, so no duty node can sit on a decision.

use std::collections::BTreeMap;

use grouping::{Certificate, Certified, Entry, FORMAT_LEVEL, Group, Holdups, Motion, Resolution};

use super::governor::Governor;

impl Governor {
    /// A motion that is turned down here has been overtaken, or is waiting for the log already.
    pub(super) async fn tally(&self, group: &Group) {
        let (is_voter, candidates, mut ballots) = (group.is_voter(self.view.me()), group.candidates(), BTreeMap::new());
        for (resolution, backers) in self.peers.endorsements(group, |_| true) {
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
                    self.consensus.submit(Motion::Resolve { resolution: Box::new(resolution), backers }).await.ok();
                }
                _ => {}
            }
        }
        if is_voter && ballots.len() >= group.quorum().agreement() {
            self.consensus.submit(Motion::Elect { ballots: ballots.into_values().collect() }).await.ok();
        }
        let level = group.shared_format_level().min(FORMAT_LEVEL);
        if is_voter && level > group.format_level() && !Holdups::of(group, level).need_authority() {
            self.consensus.submit(Motion::RaiseFormat(level)).await.ok();
        }
    }
}
