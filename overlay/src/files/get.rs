//! Getting a file: spend a token if reads are counted, then fetch and decrypt a few stripes at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use grouping::Group;
use grouping::files::{Deed, File, FileId, FileObjection, Placer, UploadId};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::cipher::FileKey;
use super::deeds::Deeds;
use super::error::FileError;
use super::holders::{FileHolders, Holdings, STRIPES_AT_ONCE, Spread, spread_of};
use super::keyring::Keyring;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::{Fetcher, Pace, ReadPriority};
use crate::view::View;

/// Keeps a second reader at this member from riding on the first one's token.
struct CountedRead {
    reader: Arc<FileReader>,
    upload: UploadId,
    is_delivered: bool,
}

impl CountedRead {
    fn begin(reader: &Arc<FileReader>, upload: UploadId) -> Result<Self, FileError> {
        let mut reading = reader.counted_reads.lock();
        reading.retain(|_, until| *until > reader.context.uptime());
        match reading.contains_key(&upload) {
            true => return Err(FileError::BeingRead),
            false => reading.insert(upload, Duration::MAX),
        };
        Ok(Self { reader: reader.clone(), upload, is_delivered: false })
    }
}

impl Drop for CountedRead {
    fn drop(&mut self) {
        // A reader that has had every byte needs a moment to sync them and say so.
        let wait = if self.is_delivered { self.reader.view.timing().reply() } else { Duration::ZERO };
        self.reader.counted_reads.lock().insert(self.upload, self.reader.context.uptime() + wait);
    }
}

struct Download {
    reader: Arc<FileReader>,
    file: Arc<File>,
    key: FileKey,
    placer: Placer,
    /// Asked for only once fragments turn out not to be where they belong.
    holdings: Mutex<Option<Arc<Holdings>>>,
}

impl Download {
    async fn stripe(self: Arc<Self>, stripe: u32) -> Result<Bytes, FileError> {
        let (reader, key) = (&self.reader, self.key);
        let _turn = reader.file_holders.stripe_turns.acquire().await;
        reader.priority.yield_to_reads().await;
        let known = self.holdings.lock().as_ref().map(|holdings| holdings.of(stripe));
        let expected = known.unwrap_or_else(|| spread_of(&self.placer.holders(&self.file, stripe)));
        let mut fetched = self.fetch(stripe, expected).await;
        if fetched.is_none() {
            let group = reader.peers.roll_call_for_log().await;
            let file = group.shelf().file(self.file.upload).ok_or(FileObjection::Unknown)?;
            if !file.admits(&group, reader.view.me()) {
                return Err(FileObjection::Denied.into());
            }
            let holdings = Arc::new(reader.file_holders.holdings(&group, file).await);
            *self.holdings.lock() = Some(holdings.clone());
            fetched = self.fetch(stripe, holdings.of(stripe)).await;
        }
        let sealed = fetched.ok_or(FileError::Unavailable(stripe))?;
        reader.context.offload(move || key.decrypt(stripe, sealed)).await.map(Bytes::from).ok_or(FileError::WrongKey)
    }

    async fn fetch(&self, stripe: u32, spread: Spread) -> Option<Vec<u8>> {
        let mut source = self.reader.file_holders.stripe_source(&self.file, stripe, spread).await?;
        let len = source.manifest.data_len();
        self.reader.fetcher.fetch_span(&mut source, 0..len, Pace::Urgent).await
    }
}

/// Gets the files that this member may read.
pub(crate) struct FileReader {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    priority: Arc<ReadPriority>,
    fetcher: Arc<Fetcher>,
    deeds: Arc<Deeds>,
    keyring: Arc<Keyring>,
    file_holders: Arc<FileHolders>,
    /// The counted reads in progress here, each with the uptime until which it keeps a second one out.
    counted_reads: Mutex<BTreeMap<UploadId, Duration>>,
}

impl FileReader {
    pub(crate) fn new(
        foundation: &Foundation,
        priority: &Arc<ReadPriority>,
        fetcher: &Arc<Fetcher>,
        deeds: &Arc<Deeds>,
        keyring: &Arc<Keyring>,
        file_holders: &Arc<FileHolders>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            priority: priority.clone(),
            fetcher: fetcher.clone(),
            deeds: deeds.clone(),
            keyring: keyring.clone(),
            file_holders: file_holders.clone(),
            counted_reads: Mutex::default(),
        })
    }

    /// See [`Sidecar::get_file`](crate::Sidecar::get_file).
    pub(crate) async fn get_file(
        self: &Arc<Self>,
        id: FileId,
    ) -> Result<impl Stream<Item = Result<Bytes, FileError>> + Send + use<>, FileError> {
        let (file, key) = self.open_file(id).await?;
        let mut counted = file.rules.tokens.map(|_| CountedRead::begin(self, file.upload)).transpose()?;
        let is_granted = |now: &Arc<File>| now.grants.contains_key(&self.view.me());
        if counted.is_some() && !self.view.group().shelf().file(file.upload).is_some_and(is_granted) {
            self.deeds.log_deed(Deed::Read(file.upload)).await?;
        }
        let (placer, stripes) = (Placer::of(&self.view.group(), &file), file.plan.stripes());
        let download = Arc::new(Download { reader: self.clone(), file, key, placer, holdings: Mutex::default() });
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

    /// See [`Sidecar::end_read`](crate::Sidecar::end_read).
    pub(crate) async fn end_read(&self, id: FileId) -> Result<(), FileError> {
        let file =
            self.view.group().shelf().by_id(id).filter(|file| file.grants.contains_key(&self.view.me())).cloned();
        if let Some(file) = file {
            self.deeds.log_deed(Deed::EndRead(file.upload)).await?;
            self.counted_reads.lock().remove(&file.upload);
        }
        Ok(())
    }

    /// A file that this member may read, and its key.
    async fn open_file(&self, id: FileId) -> Result<(Arc<File>, FileKey), FileError> {
        let open = |group: &Group| {
            let is_readable = |file: &&Arc<File>| !file.is_spent() || file.grants.contains_key(&self.view.me());
            let file = group.shelf().by_id(id).filter(is_readable).ok_or(FileObjection::Unknown)?;
            if !file.admits(group, self.view.me()) {
                return Err(FileObjection::Denied.into());
            }
            Ok((file.clone(), self.keyring.key_of(file)?))
        };
        let mut opened = open(&self.view.group());
        if opened.is_err() {
            let group = self.peers.roll_call_for_log().await;
            opened = open(&group);
        }
        if matches!(opened, Err(FileError::NoKey)) {
            self.view.wait_for_log(|group| open(group).is_ok(), self.view.timing().reply()).await;
            opened = open(&self.view.group());
        }
        opened
    }
}
