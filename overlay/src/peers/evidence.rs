//! Proof of cheating that the log has yet to take. It is stored, since the group may be stalled for days.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use grouping::{Evidence, Group, MemberId, Standing};
use parking_lot::Mutex;

use crate::context::Context;
use crate::runtime::{Signal, idle};
use crate::store::Name;
use crate::view::View;

pub(crate) struct OpenCases {
    context: Arc<Context>,
    view: Arc<View>,
    by_culprit: Mutex<BTreeMap<MemberId, Evidence>>,
    changed: Signal,
}

impl OpenCases {
    pub(super) fn open(context: &Arc<Context>, view: &Arc<View>) -> io::Result<Self> {
        let stored: Vec<Evidence> = context.store.table.get(Name::Evidence)?.unwrap_or_default();
        let by_culprit = Mutex::new(stored.into_iter().map(|evidence| (evidence.culprit(), evidence)).collect());
        Ok(Self { context: context.clone(), view: view.clone(), by_culprit, changed: Signal::default() })
    }

    /// Forgets the evidence that has led to a ban, and gives the rest.
    pub(crate) fn evidence(&self, group: &Group) -> Vec<Evidence> {
        let is_banned = |standing| matches!(standing, Standing::Banned { until: None, .. });
        let mut evidence = self.by_culprit.lock();
        evidence.retain(|&culprit, _| group.member(culprit).is_some_and(|member| !is_banned(member.standing)));
        evidence.values().cloned().collect()
    }

    pub(super) fn add(&self, evidence: Evidence) {
        if evidence.convicts(&self.view.group()) {
            self.by_culprit.lock().entry(evidence.culprit()).or_insert(evidence);
            self.changed.raise();
            self.context.changed.raise();
        }
    }

    /// The worker. It never returns.
    pub(crate) async fn keep_stored(&self) {
        let mut changes = self.changed.listen();
        let mut stored = Vec::new();
        loop {
            let culprits: Vec<_> = self.by_culprit.lock().keys().copied().collect();
            if culprits != stored {
                let evidence: Vec<_> = self.by_culprit.lock().values().cloned().collect();
                // A full disk has a warning of its own, and this is tried again.
                if self.context.save(Name::Evidence, evidence).await.is_ok() {
                    stored = culprits;
                }
            }
            idle(changes.raised_or(self.view.timing().heartbeat)).await;
        }
    }
}
