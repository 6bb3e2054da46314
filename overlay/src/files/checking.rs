//! Finding what is lost before a reader does: reading this member's fragments back, and auditing other holders.

use std::sync::Arc;

use grouping::files::{Deed, File};
use grouping::{Group, MemberId};
use tfr::{FragmentNo, FragmentSet, Manifest};

use super::deeds::Deeds;
use super::holders::{FileHolders, Spread};
use super::repair::FileRepairer;
use super::serve::FileServer;
use super::stripe::is_stripe_of;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::read::Fetcher;
use crate::runtime::Counter;
use crate::segments::{Deletion, DeletionGuard, Segments};
use crate::view::View;

/// The slice that an audit asks a holder for.
struct Sample {
    holder: MemberId,
    manifest: Arc<Manifest>,
    fragment: FragmentNo,
    row: u32,
}

/// Reads files' fragments back, and audits their other holders.
pub(crate) struct FileChecker {
    context: Arc<Context>,
    view: Arc<View>,
    guard: Arc<DeletionGuard>,
    segments: Arc<Segments>,
    fetcher: Arc<Fetcher>,
    deeds: Arc<Deeds>,
    file_server: Arc<FileServer>,
    file_holders: Arc<FileHolders>,
    file_repairer: Arc<FileRepairer>,
}

impl FileChecker {
    pub(crate) fn new(
        foundation: &Foundation,
        fetcher: &Arc<Fetcher>,
        deeds: &Arc<Deeds>,
        file_server: &Arc<FileServer>,
        file_holders: &Arc<FileHolders>,
        file_repairer: &Arc<FileRepairer>,
    ) -> Arc<Self> {
        let Foundation { context, view, segments, guard, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            guard: guard.clone(),
            segments: segments.clone(),
            fetcher: fetcher.clone(),
            deeds: deeds.clone(),
            file_server: file_server.clone(),
            file_holders: file_holders.clone(),
            file_repairer: file_repairer.clone(),
        })
    }

    pub(crate) fn stripes_held(&self) -> usize {
        self.held_stripes().len()
    }

    pub(crate) async fn inspect_nth_stripe(&self, index: usize) {
        if let Some((file, stripe)) = self.held_stripes().get(index) {
            self.inspect_stripe(file, *stripe).await;
        }
    }

    /// Picks a file, and audits it if this member may repair it. That also covers for a first repairer that does nothing.
    pub(crate) async fn audit_some_file(&self, group: &Group) {
        let Some(file) = self.context.pick(group.shelf().files().filter(|file| !file.is_spent())) else { return };
        if self.may_repair(group, file) {
            self.audit_file(group, file).await;
        }
    }

    fn may_repair(&self, group: &Group, file: &File) -> bool {
        self.file_server.repairers(group, file).contains(&self.view.me())
    }

    fn held_stripes(&self) -> Vec<(Arc<File>, u32)> {
        let (group, mut held) = (self.view.group(), Vec::new());
        for file in group.shelf().files() {
            let own =
                (0..).zip(&file.contents.stripes).filter(|(_, digest)| self.context.store.files.has_file(**digest));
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

    /// What is damaged is no longer listed, so the file's repairer finds it missing.
    async fn inspect_stripe(&self, file: &Arc<File>, stripe: u32) -> (usize, usize) {
        let (id, digest) = (file.id, file.contents.stripes[stripe as usize]);
        let held = self.context.store.files.held(digest);
        let damaged = match self.context.with_store(move |store| store.files.read_manifest(digest)).await {
            Ok(Some(manifest)) if is_stripe_of(&manifest, file, stripe) => {
                let code = file.plan.code.clone();
                self.context.with_store(move |store| store.files.verify(&manifest, &code)).await
            }
            // Without its head, nothing in it can be proven, whatever the log says.
            Ok(None) => {
                if let Err(error) = self.guard.delete(Deletion::FileStripe(digest), |_| true).await {
                    tracing::warn!("A damaged pack of file {id:.8} cannot be deleted: {error}.");
                }
                held
            }
            // It is another file's, or was replaced or deleted just now.
            Ok(Some(_)) | Err(_) => return (0, 0),
        };
        let (fragments, damaged) = (held.union(damaged).len(), damaged.len());
        if damaged > 0 {
            self.context
                .telemetry
                .tell(format!("Found damage on disk in stripe {stripe} of file {id:.8}; it will be rebuilt."));
            self.segments.save_damage().await;
        }
        (fragments, damaged)
    }

    async fn audit_file(&self, group: &Group, file: &Arc<File>) {
        let stripe = self.context.random_below(file.plan.stripes() as usize) as u32;
        let held = self.file_holders.holdings(group, file).await.of(stripe);
        let anywhere = held.values().fold(FragmentSet::new(), |all, set| all.union(*set));
        // Of all that may rebuild it, about one does.
        if anywhere != file.plan.code.all()
            && self.context.random_below(self.file_server.repairers(group, file).len()) == 0
        {
            self.file_repairer.rebuild_file(group, file).await;
        }
        let Some(sample) = self.pick_sample(file, stripe, held).await else { return };
        if self.is_served(&sample).await {
            self.context.telemetry.count(Counter::AuditsPassed, 1);
        } else if self.fails_again(file, stripe, &sample).await {
            self.context.telemetry.count(Counter::AuditsFailed, 1);
            self.deeds.try_deed(Deed::Avoid { upload: file.upload, member: sample.holder }).await;
        }
    }

    async fn pick_sample(&self, file: &File, stripe: u32, held: Spread) -> Option<Sample> {
        let (&holder, claimed) = self.context.pick(held.iter().filter(|(id, _)| **id != self.view.me()))?;
        let fragment = self.context.pick(claimed.iter())?;
        let manifest = self.file_holders.stripe_source(file, stripe, held).await?.manifest;
        let row = self.context.random_below(manifest.rows as usize) as u32;
        Some(Sample { holder, manifest, fragment, row })
    }

    async fn is_served(&self, sample: &Sample) -> bool {
        let Sample { holder, ref manifest, fragment, row } = *sample;
        self.fetcher.serves_slice(holder, manifest.clone(), fragment, row, self.view.timing().transfer()).await
    }

    /// An honest holder withdraws what it has just found damaged, and one that is offline lists nothing.
    async fn fails_again(&self, file: &File, stripe: u32, sample: &Sample) -> bool {
        // The wait lets its view of who may repair the file catch up with ours.
        tokio::time::sleep(self.view.timing().silence()).await;
        let group = self.view.group();
        let may_still_ask = group.shelf().file(file.upload).is_some_and(|file| self.may_repair(&group, file));
        if !may_still_ask || self.is_served(sample).await {
            return false;
        }
        let held = self.file_holders.holdings(&group, file).await.of(stripe);
        held.get(&sample.holder).is_some_and(|claimed| claimed.contains(sample.fragment))
    }
}
