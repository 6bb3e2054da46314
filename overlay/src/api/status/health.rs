//! Putting every change of health in the log and among the events.

use super::Health;
use super::report::Reporter;
use crate::runtime::idle;

impl Reporter {
    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut told, mut was_stalled) = ((Health::Empty, None), false);
        loop {
            let (status, telemetry) = (self.status(), &self.context.telemetry);
            if self.peers.is_initial_probe_done(&self.view.group()) {
                let now = (status.health, status.archive.margin);
                match now.0 {
                    _ if now == told => {}
                    Health::Empty | Health::Safe => telemetry.tell(status.summary),
                    _ => telemetry.tell_bad_news(status.summary),
                }
                let is_stalled = status.group.is_some_and(|group| group.stalled);
                if is_stalled && !was_stalled {
                    telemetry.tell_bad_news("The group is stalled: too few voters are online.".to_owned());
                } else if was_stalled && !is_stalled {
                    telemetry.tell("The group is no longer stalled.".to_owned());
                }
                (told, was_stalled) = (now, is_stalled);
            }
            // A member also goes offline by time alone.
            idle(tokio::time::sleep(self.view.timing().pause())).await;
            idle(changes.raised_or(self.view.timing().redial())).await;
        }
    }
}
