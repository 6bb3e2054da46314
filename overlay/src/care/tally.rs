//! Counting the endorsements in members' news. Every voter does, so no duty node can sit on a decision.

use std::collections::BTreeMap;

use grouping::{Backing, Certificate, Certified, Entry, FORMAT_LEVEL, Group, Motion, Resolution};

use crate::session::Session;

impl Session {
    /// The resolutions that `is_wanted` picks, each with its genuine backers among those online.
    pub(crate) fn endorsements(
        &self,
        group: &Group,
        is_wanted: impl Fn(&Resolution) -> bool,
    ) -> Vec<(Resolution, Vec<Backing>)> {
        let (own, online) = (self.care.opinions().0, self.online(group));
        let others = online.iter().filter_map(|(id, peer)| Some((*id, &peer.news()?.endorsements)));
        let mut by_digest = BTreeMap::<_, (Resolution, Vec<Backing>)>::new();
        for (member, endorsements) in others.chain([(self.me(), &own.endorsements)]) {
            for (resolution, backing) in endorsements.iter().filter(|(resolution, _)| is_wanted(resolution)) {
                let digest = resolution.digest();
                if backing.member == member && group.is_present(member) && backing.backs(group, digest) {
                    let (_, backers) = by_digest.entry(digest).or_insert_with(|| (resolution.clone(), Vec::new()));
                    if backers.last().is_none_or(|last| last.member != member) {
                        backers.push(*backing);
                    }
                }
            }
        }
        by_digest.into_values().collect()
    }

    /// A motion that is turned down here has been overtaken, or is waiting for the log already.
    pub(super) async fn tally(&self, group: &Group) {
        let (is_voter, candidates, mut ballots) = (group.is_voter(self.me()), group.candidates(), BTreeMap::new());
        for (resolution, backers) in self.endorsements(group, |_| true) {
            let members = backers.iter().map(|backing| backing.member).collect();
            match resolution {
                Resolution::Elect { term, candidate } if term == group.term() && candidates.contains(&candidate) => {
                    let cast = backers.into_iter().filter(|backing| group.is_voter(backing.member));
                    ballots.extend(cast.map(|backing| (backing.member, (candidate, backing))));
                }
                Resolution::Recover { head, survivors }
                    if head == group.head() && survivors.contains_key(&self.me()) && survivors.keys().eq(&members) =>
                {
                    // Every survivor builds this same entry.
                    let motions = vec![Motion::Recover(survivors)];
                    let entry = Entry { height: group.height().next(), parent: head, time: group.time(), motions };
                    self.adopt(vec![Certified { entry, certificate: Certificate::Recovery(backers) }]).await.ok();
                }
                Resolution::Elect { .. } | Resolution::Recover { .. } => {}
                _ if is_voter && group.check_support(&resolution, &members).is_ok() => {
                    self.submit(Motion::Resolve { resolution: Box::new(resolution), backers }).await.ok();
                }
                _ => {}
            }
        }
        if is_voter && ballots.len() >= group.quorum().agreement() {
            self.submit(Motion::Elect { ballots: ballots.into_values().collect() }).await.ok();
        }
        let level = group.shared_format_level().min(FORMAT_LEVEL);
        if is_voter && level > group.format_level() {
            self.submit(Motion::RaiseFormat(level)).await.ok();
        }
    }
}
