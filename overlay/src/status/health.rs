//! Putting every change of health in the log and among the events.

use std::sync::Arc;

use super::Health;
use crate::session::Session;

/// The worker.
pub(crate) async fn watch_health(session: Arc<Session>) {
    let mut changes = session.base.changed.listen();
    let (mut told, mut was_stalled) = ((Health::Empty, None), false);
    loop {
        let (status, board) = (session.base.status(Some(&session)), &session.base.board);
        if session.has_looked_around(&session.group()) {
            let now = (status.health, status.archive.margin);
            match now.0 {
                _ if now == told => {}
                Health::Empty | Health::Safe => board.tell(status.summary),
                _ => board.tell_bad_news(status.summary),
            }
            let is_stalled = status.group.is_some_and(|group| group.stalled);
            if is_stalled && !was_stalled {
                board.tell_bad_news("The group is stalled: too few voters are online.".to_owned());
            } else if was_stalled && !is_stalled {
                board.tell("The group is no longer stalled.".to_owned());
            }
            (told, was_stalled) = (now, is_stalled);
        }
        // A member also goes offline by time alone.
        tokio::time::sleep(session.timing().pause()).await;
        changes.raised_or(session.timing().redial()).await;
    }
}
