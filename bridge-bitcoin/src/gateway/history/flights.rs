//! One piece of work for all who want its result at the same time.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

type Flight<T> = Shared<BoxFuture<'static, Option<T>>>;

pub(super) struct Flights<K, T>(Arc<Mutex<HashMap<K, Flight<T>>>>);

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Copy + Eq + Hash + Send + 'static, T: Clone + Send + Sync + 'static> Flights<K, T> {
    /// Runs `work`, unless work for `key` is under way. It goes on if its callers leave, but only for `limit`.
    /// `None` if it did not finish.
    pub(super) fn join(&self, key: K, limit: Duration, work: impl Future<Output = T> + Send + 'static) -> Flight<T> {
        let flights = self.0.clone();
        let start = || {
            let task = tokio::spawn(async move {
                let result = tokio::time::timeout(limit, std::panic::AssertUnwindSafe(work).catch_unwind()).await;
                flights.lock().remove(&key);
                result.ok()?.ok()
            });
            task.map(|ended| ended.ok().flatten()).boxed().shared()
        };
        self.0.lock().entry(key).or_insert_with(start).clone()
    }
}
