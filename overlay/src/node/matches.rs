//! Which sealed segments have been found equal to the node's data.

use tfr::SegmentId;

use super::Node;

impl Node {
    pub(crate) fn note_match(&self, id: SegmentId) {
        let (matched, unsaved) = &mut *self.matched.lock();
        if matched.insert(id) {
            unsaved.push(id);
        }
    }

    /// If this fails, they are compared again after a restart.
    pub(crate) async fn save_matches(&self) {
        let unsaved = std::mem::take(&mut self.matched.lock().1);
        if !unsaved.is_empty() {
            self.context.with_store(move |store| store.table.add_matched(&unsaved)).await.ok();
        }
    }

    pub(crate) fn is_matched(&self, id: SegmentId) -> bool {
        self.matched.lock().0.contains(&id)
    }
}
