//! Getting a file: spend a token if reads are counted, then fetch and decrypt a few stripes at a time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use grouping::Group;
use grouping::files::{Deed, File, FileId, FileObjection, Placer, UploadId};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::cipher::FileKey;
use super::holders::{Holdings, Spread, spread_of};
use super::{FileError, STRIPES_AT_ONCE};
use crate::Sidecar;
use crate::read::Pace;
use crate::session::Session;

/// Keeps a second reader at this member from riding on the first one's token.
struct CountedRead {
    session: Arc<Session>,
    upload: UploadId,
    is_delivered: bool,
}

impl CountedRead {
    fn begin(session: &Arc<Session>, upload: UploadId) -> Result<Self, FileError> {
        let mut reading = session.filing.reading.lock();
        reading.retain(|_, until| *until > session.base.uptime());
        match reading.contains_key(&upload) {
            true => return Err(FileError::BeingRead),
            false => reading.insert(upload, Duration::MAX),
        };
        Ok(Self { session: session.clone(), upload, is_delivered: false })
    }
}

impl Drop for CountedRead {
    fn drop(&mut self) {
        // A reader that has had every byte needs a moment to sync them and say so.
        let wait = if self.is_delivered { self.session.timing().reply() } else { Duration::ZERO };
        self.session.filing.reading.lock().insert(self.upload, self.session.base.uptime() + wait);
    }
}

struct Download {
    session: Arc<Session>,
    file: Arc<File>,
    key: FileKey,
    placer: Placer,
    /// Asked for only once fragments turn out not to be where they belong.
    holdings: Mutex<Option<Arc<Holdings>>>,
}

impl Download {
    async fn stripe(self: Arc<Self>, stripe: u32) -> Result<Bytes, FileError> {
        let (session, key) = (&self.session, self.key);
        let _turn = session.filing.stripe_turns.acquire().await;
        session.yield_to_reads().await;
        let known = self.holdings.lock().as_ref().map(|holdings| holdings.of(stripe));
        let expected = known.unwrap_or_else(|| spread_of(&self.placer.holders(&self.file, stripe)));
        let mut fetched = self.fetch(stripe, expected).await;
        if fetched.is_none() {
            let group = session.roll_call_for_log().await;
            let file = group.shelf().file(self.file.upload).ok_or(FileObjection::Unknown)?;
            if !file.admits(&group, session.me()) {
                return Err(FileObjection::Denied.into());
            }
            let holdings = Arc::new(session.holdings(&group, file).await);
            *self.holdings.lock() = Some(holdings.clone());
            fetched = self.fetch(stripe, holdings.of(stripe)).await;
        }
        let sealed = fetched.ok_or(FileError::Unavailable(stripe))?;
        session.base.offload(move || key.decrypt(stripe, sealed)).await.map(Bytes::from).ok_or(FileError::WrongKey)
    }

    async fn fetch(&self, stripe: u32, spread: Spread) -> Option<Vec<u8>> {
        let mut source = self.session.stripe_source(&self.file, stripe, spread).await?;
        let len = source.manifest.data_len();
        self.session.fetch_span(&mut source, 0..len, Pace::Urgent).await
    }
}

impl Sidecar {
    /// The file's bytes, each checked. Where reads are counted this spends a token, unless this member's last read
    /// has not been ended with [`end_read`](Self::end_read): a read that fails can be tried again.
    pub async fn get_file(
        &self,
        id: FileId,
    ) -> Result<impl Stream<Item = Result<Bytes, FileError>> + Send + use<>, FileError> {
        let session = self.session()?;
        let (file, key) = session.open_file(id).await?;
        let mut counted = file.rules.tokens.map(|_| CountedRead::begin(&session, file.upload)).transpose()?;
        let is_granted = |now: &Arc<File>| now.grants.contains_key(&self.id());
        if counted.is_some() && !session.group().shelf().file(file.upload).is_some_and(is_granted) {
            session.log_deed(Deed::Read(file.upload)).await?;
        }
        let (placer, stripes) = (Placer::of(&session.group(), &file), file.plan.stripes());
        let download = Arc::new(Download { session, file, key, placer, holdings: Mutex::default() });
        // Each stripe is a task, so a reader that pauses holds no turn and lets no request time out.
        let fetch = move |stripe| {
            let mut task = JoinSet::new();
            task.spawn(download.clone().stripe(stripe));
            async move {
                let outcome = task.join_next().await.and_then(Result::ok);
                (stripe, outcome.unwrap_or(Err(FileError::Unavailable(stripe))))
            }
        };
        Ok(stream::iter(0..stripes).map(fetch).buffered(STRIPES_AT_ONCE).map(move |(stripe, outcome)| {
            if let Some(counted) = &mut counted {
                counted.is_delivered = stripe + 1 == stripes && outcome.is_ok();
            }
            outcome
        }))
    }

    /// Ends this member's counted read, if it has one. After a file's last, its holders delete it.
    pub async fn end_read(&self, id: FileId) -> Result<(), FileError> {
        let session = self.session()?;
        let file = session.group().shelf().by_id(id).filter(|file| file.grants.contains_key(&self.id())).cloned();
        if let Some(file) = file {
            session.log_deed(Deed::EndRead(file.upload)).await?;
            session.filing.reading.lock().remove(&file.upload);
        }
        Ok(())
    }
}

impl Session {
    /// A file that this member may read, and its key.
    async fn open_file(&self, id: FileId) -> Result<(Arc<File>, FileKey), FileError> {
        let open = |group: &Group| {
            let is_readable = |file: &&Arc<File>| !file.is_spent() || file.grants.contains_key(&self.me());
            let file = group.shelf().by_id(id).filter(is_readable).ok_or(FileObjection::Unknown)?;
            if !file.admits(group, self.me()) {
                return Err(FileObjection::Denied.into());
            }
            Ok((file.clone(), self.key_of(file)?))
        };
        let mut opened = open(&self.group());
        if opened.is_err() {
            let group = self.roll_call_for_log().await;
            opened = open(&group);
        }
        if matches!(opened, Err(FileError::NoKey)) {
            self.wait_for_log(|group| open(group).is_ok(), self.timing().reply()).await;
            opened = open(&self.group());
        }
        opened
    }

    pub(super) fn key_of(&self, file: &File) -> Result<FileKey, FileError> {
        let wrapped = file.keys.get(&self.me()).ok_or(FileError::NoKey)?;
        let key = FileKey::from_wrapped(file.upload, wrapped, &self.base.identity);
        // The label shows a wrong key before a token is spent on it.
        key.filter(|key| key.name(&file.contents.label).is_some()).ok_or(FileError::WrongKey)
    }
}
