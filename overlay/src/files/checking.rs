//! Finding what is lost before a reader does: reading this member's fragments back, and auditing other holders.

use std::sync::Arc;

use grouping::files::{Deed, File};
use grouping::{Group, MemberId};
use tfr::{FragmentNo, Manifest};

use super::holding::is_stripe_of;
use crate::care::AUDITS_A_CYCLE;
use crate::read::{Answer, Pace};
use crate::session::Session;
use crate::status::Counter;
use crate::wire::Want;

pub(super) async fn check(session: &Session) {
    futures::future::join(scrub(session), audit(session)).await;
}

async fn scrub(session: &Session) {
    // A machine that restarts often still gets round to every stripe.
    let mut next = session.base.random_below(u32::MAX as usize);
    loop {
        let (count, interval) = (session.file_stripes_held().max(1) as u32, session.group().policy().audit_every);
        tokio::time::sleep((interval * AUDITS_A_CYCLE / count).min(interval).max(session.timing().pause())).await;
        let held = session.held_stripes();
        next = (next + 1) % held.len().max(1);
        if let Some((file, stripe)) = held.get(next) {
            session.yield_to_reads().await;
            session.inspect_stripe(file, *stripe).await;
        }
    }
}

/// Each interval, one of the files that this member may repair. That also covers for a first mender that does nothing.
async fn audit(session: &Session) {
    loop {
        let interval = session.group().policy().audit_every;
        tokio::time::sleep(interval).await;
        let group = session.group();
        let Some(file) = session.base.pick(group.shelf().files().filter(|file| !file.is_spent())) else { continue };
        if session.menders(&group, file).contains(&session.me()) {
            session.audit_file(&group, file).await;
        }
    }
}

impl Session {
    fn held_stripes(&self) -> Vec<(Arc<File>, u32)> {
        let (group, mut held) = (self.group(), Vec::new());
        for file in group.shelf().files() {
            let own = (0..).zip(&file.contents.stripes).filter(|(_, digest)| self.base.store.files.has_file(**digest));
            held.extend(own.map(|(stripe, _)| (file.clone(), stripe)));
        }
        held
    }

    /// Reads every fragment of a file back. Returns how many there are, and how many of them are damaged.
    pub(crate) async fn inspect_files(&self) -> (u64, u64) {
        let (mut all, mut all_damaged) = (0, 0);
        for (file, stripe) in self.held_stripes() {
            let (fragments, damaged) = self.inspect_stripe(&file, stripe).await;
            (all, all_damaged) = (all + fragments as u64, all_damaged + damaged as u64);
        }
        (all, all_damaged)
    }

    /// What is damaged is no longer listed, so the file's mender finds it missing.
    async fn inspect_stripe(&self, file: &Arc<File>, stripe: u32) -> (usize, usize) {
        let (id, file, digest) = (file.id, file.clone(), file.contents.stripes[stripe as usize]);
        let inspect = move |store: &crate::store::Store| {
            let held = store.files.held(digest);
            let damaged = match store.files.read_manifest(digest) {
                Ok(Some(manifest)) if is_stripe_of(&manifest, &file, stripe) => {
                    store.files.verify(&manifest, &file.plan.code)
                }
                Ok(None) => store.files.discard(digest).map_or(held, |()| held),
                // It is another file's, or was replaced or deleted just now.
                Ok(Some(_)) | Err(_) => return (0, 0),
            };
            (held.union(damaged).len(), damaged.len())
        };
        let (fragments, damaged) = self.base.with_store(inspect).await;
        if damaged > 0 {
            self.base
                .board
                .tell(format!("Found damage on disk in stripe {stripe} of file {id:.8}; it will be rebuilt."));
            self.save_damage().await;
        }
        (fragments, damaged)
    }

    async fn audit_file(&self, group: &Group, file: &Arc<File>) -> Option<()> {
        let stripe = self.base.random_below(file.plan.stripes() as usize) as u32;
        let held = self.holdings(group, file).await.of(stripe);
        let anywhere = held.values().fold(tfr::FragmentSet::new(), |all, set| all.union(*set));
        if anywhere != file.plan.code.all() && self.base.random_below(self.menders(group, file).len()) == 0 {
            self.rebuild_file(group, file).await;
        }
        let (&member, claimed) = self.base.pick(held.iter().filter(|(id, _)| **id != self.me()))?;
        let fragment = self.base.pick(claimed.iter())?;
        let manifest = self.stripe_source(file, stripe, held.clone()).await?.manifest;
        let row = self.base.random_below(manifest.rows as usize) as u32;
        if self.serves(member, &manifest, fragment, row).await {
            self.base.board.count(Counter::AuditsPassed, 1);
            return Some(());
        }
        // An honest holder withdraws what it has just found damaged, and one that is offline lists nothing. The wait
        // lets its view of who may repair the file catch up with ours.
        tokio::time::sleep(self.timing().silence()).await;
        let group = self.group();
        group.shelf().file(file.upload).filter(|file| self.menders(&group, file).contains(&self.me()))?;
        (!self.serves(member, &manifest, fragment, row).await).then_some(())?;
        self.holdings(&group, file).await.of(stripe).get(&member).filter(|claimed| claimed.contains(fragment))?;
        self.base.board.count(Counter::AuditsFailed, 1);
        self.try_deed(Deed::Avoid { upload: file.upload, member }).await;
        Some(())
    }

    async fn serves(&self, member: MemberId, manifest: &Arc<Manifest>, fragment: FragmentNo, row: u32) -> bool {
        let (coding, wants) = ((manifest.clone(), manifest.digest()), vec![Want { fragment, rows: row..row + 1 }]);
        let answer = self.ask_for_slices(member, coding, wants, Pace::Audit, self.timing().transfer()).await;
        matches!(answer, Answer::Slices(slices) if slices.iter().all(Option::is_some))
    }
}
