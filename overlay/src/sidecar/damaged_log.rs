//! Setting a damaged table aside. The member is then as after a lost disk, but for its fragments: another member
//! reminds it of its group, and it fetches the log and makes a new voting key.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fatal::Fatal;
use super::membership::Membership;
use crate::context::CommandError;
use crate::runtime::Topic;

/// Most of the log is never read while running, so damage to it would otherwise wait for the next start.
const CHECK_EVERY: Duration = Duration::from_secs(24 * 3600);

const WAY_BACK: &str = "Its fragments stay, and it fetches the group's log again once a member calls. If none does, \
                        run `gcblock group join TICKET`.";

impl Membership {
    /// No session may be running. It blocks.
    pub(crate) fn set_table_aside(&self, damage: &str) -> io::Result<()> {
        let kept_as = self.context.store.set_table_aside().map_err(|error| {
            io::Error::new(error.kind(), format!("state.redb is damaged ({damage}), and cannot be set aside: {error}"))
        })?;
        let kept = kept_as.map(|name| format!(", and has set it aside as {name}")).unwrap_or_default();
        let event = format!("This sidecar found state.redb damaged ({damage}){kept}.");
        [Topic::Log, Topic::LogRead].into_iter().for_each(|topic| self.context.telemetry.set_warning(topic, None));
        self.context.telemetry.set_warning(Topic::Rejoin, Some(format!("{event} {WAY_BACK}")));
        self.context.telemetry.tell(event);
        Ok(())
    }

    /// Whether it holds fragments and is in no group, as after a lost or damaged log.
    pub(super) fn awaits_its_log(&self) -> bool {
        let store = &self.context.store;
        self.group().is_none() && store.packs.stored_bytes() + store.files.stored_bytes() > 0
    }

    /// Such a sidecar looks new, and its operator must not take it for that.
    pub(crate) fn warn_of_lost_log(&self) {
        if self.awaits_its_log() {
            self.context.store.note_lost_table();
            let warning = format!("This sidecar has lost its group's log. {WAY_BACK}");
            self.context.telemetry.set_warning(Topic::Rejoin, Some(warning));
        }
    }

    /// A new group would delete what it took for strays, and the old one could never call this sidecar back.
    pub(crate) fn demand_no_group(&self) -> Result<(), CommandError> {
        match self.group() {
            Some(group) => Err(CommandError::InGroup(group.id())),
            None if self.awaits_its_log() => Err(CommandError::AwaitsLog),
            None => Ok(()),
        }
    }

    pub(crate) async fn watch_table(self: &Arc<Self>) -> Fatal {
        let table = &self.context.store.table;
        let mut found = table.damage_found.listen();
        loop {
            if let Some(damage) = table.damage() {
                let _entering = self.entering.lock().await;
                self.end_session().await;
                let membership = self.clone();
                if let Err(error) = self.context.offload(move || membership.set_table_aside(&damage)).await {
                    return Fatal::Store(error.to_string());
                }
            }
            if tokio::time::timeout(CHECK_EVERY, found.raised()).await.is_err()
                && let Err(error) = self.context.with_store(|store| store.table.is_damaged()).await
            {
                tracing::warn!("state.redb cannot be read back: {error}; check the disk");
            }
        }
    }
}
