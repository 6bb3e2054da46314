//! The group's log, the write-ahead notes and a few small records, in the disk's table.
//!
//! A key is one letter and a name or a big-endian number. A value is a version byte, then its postcard form.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use grouping::{Certified, FORMAT_LEVEL, Genesis, Group, LogHeight, Motion, Note, Objection};
use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tfr::{Digest, SegmentId};

use super::fault::{TableFault, damaged, newer};
use crate::ports::{Change, Disk};
use crate::runtime::Signal;

const VERSION: u8 = 1;

const RECORD: u8 = b'r';

const ENTRY: u8 = b'e';

const NOTE: u8 = b'n';

const MATCHED: u8 = b'm';

/// The small records.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Name {
    /// Written last when joining, so that its presence means a whole log.
    Genesis,
    /// It lives beside the notes, so that neither outlasts the other.
    VoteKey,
    Cards,
    PendingOperations,
    FailureTracker,
    PutBack,
    DownloadPaused,
    Directory,
    LowestBlock,
    Snapshot,
    Damage,
    Orders,
    Evidence,
    Contacts,
    Loans,
}

impl Name {
    fn key(self) -> Vec<u8> {
        let name = match self {
            Self::Genesis => "genesis",
            Self::VoteKey => "vote key",
            Self::Cards => "cards",
            Self::PendingOperations => "wishes",
            Self::FailureTracker => "grudges",
            Self::PutBack => "put back",
            Self::DownloadPaused => "download paused",
            Self::Directory => "directory",
            Self::LowestBlock => "lowest block",
            Self::Snapshot => "snapshot",
            Self::Damage => "damage",
            Self::Orders => "orders",
            Self::Evidence => "evidence",
            Self::Contacts => "contacts",
            Self::Loans => "loans",
        };
        key(RECORD, name.as_bytes())
    }
}

pub(super) fn genesis_key() -> Vec<u8> {
    Name::Genesis.key()
}

/// The chain that a stored genesis names.
pub(super) fn chain_of(genesis: &[u8]) -> Option<String> {
    Some(postcard::from_bytes::<Genesis>(genesis.strip_prefix(&[VERSION])?).ok()?.chain)
}

pub(crate) struct Table {
    /// Locked for writing only to set the table aside, so that no call blames the new one for the old one's damage.
    disk: RwLock<Arc<dyn Disk>>,
    damage: Mutex<Option<String>>,
    pub(crate) damage_found: Signal,
}

impl Table {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk: RwLock::new(disk), damage: Mutex::default(), damage_found: Signal::default() }
    }

    /// The first damage that any call has met.
    pub(crate) fn damage(&self) -> Option<String> {
        self.damage.lock().clone()
    }

    /// Reads the whole table back.
    pub(crate) fn is_damaged(&self) -> io::Result<bool> {
        match self.watched(|disk| disk.check_table()) {
            Err(error) if TableFault::damage(&error).is_some() => Ok(true),
            checked => checked.map(|()| false),
        }
    }

    /// See [`Disk::set_table_aside`].
    pub(super) fn set_aside(&self) -> io::Result<Option<String>> {
        let disk = self.disk.write();
        disk.set_table_aside().inspect(|_| *self.damage.lock() = None)
    }

    /// Fails if any value is in a later version's form. What else this version cannot read may then be sound.
    pub(crate) fn refuse_newer(&self) -> io::Result<()> {
        self.scan_bytes(&[], &[], |value| match value.first() {
            Some(&version) if version > VERSION => Err(newer_record(version)),
            _ => Ok(ControlFlow::Continue(())),
        })
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: Name) -> io::Result<Option<T>> {
        let mut found = None;
        self.scan(&name.key(), &name.key(), |value, _| {
            found = Some(value);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    pub(crate) fn put(&self, name: Name, value: &impl Serialize) -> io::Result<()> {
        self.commit(vec![Change::Put(name.key(), encode(value))])
    }

    /// The group at its latest stored entry, or `None` if this sidecar has joined none.
    pub(crate) fn group(&self) -> io::Result<Option<Group>> {
        let Some(genesis) = self.get::<Genesis>(Name::Genesis)? else { return Ok(None) };
        let mut group = Group::new(&genesis).map_err(|objection| match objection {
            Objection::FormatLevel(level) => newer_level(level),
            objection => damaged(format!("the genesis: {objection}")),
        })?;
        self.fold_into(&mut group)?;
        Ok(Some(group))
    }

    /// Applies the stored entries that `group` has not seen.
    pub(crate) fn fold_into(&self, group: &mut Group) -> io::Result<()> {
        self.scan_bytes(&[ENTRY], &entry_key(group.height().next()), |value| {
            apply(group, value).map(ControlFlow::Continue)
        })
    }

    /// Entries from `from` on: one if there is one, and more while they fit in `max_bytes`.
    pub(crate) fn entries(&self, from: LogHeight, max_bytes: usize) -> io::Result<Vec<Certified>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        self.scan(&[ENTRY], &entry_key(from), |entry, len| {
            bytes += len;
            if entries.is_empty() || bytes <= max_bytes {
                entries.push(entry);
            }
            Ok(if bytes < max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(entries)
    }

    pub(crate) fn notes(&self) -> io::Result<Vec<Note>> {
        self.all(NOTE)
    }

    /// Appends entries, which spends all earlier notes, and then notes, numbered from `first_note`.
    pub(crate) fn append(&self, entries: &[Certified], first_note: u64, notes: &[Note]) -> io::Result<()> {
        let spent = (!entries.is_empty()).then(|| Change::Clear(vec![NOTE]));
        let entries = entries.iter().map(|it| Change::Put(entry_key(it.entry.height), encode(it)));
        let notes = (first_note..).zip(notes).map(|(no, note)| Change::Put(key(NOTE, &no.to_be_bytes()), encode(note)));
        self.commit(spent.into_iter().chain(entries).chain(notes).collect())
    }

    /// Drops the log, and with it the voting key: a key whose votes are forgotten must never sign again.
    pub(crate) fn forget_log(&self, new_vote_key: [u8; 32]) -> io::Result<()> {
        let records = [Name::Genesis, Name::PendingOperations, Name::Orders, Name::FailureTracker].map(Name::key);
        let gone = records.into_iter().chain([vec![ENTRY], vec![NOTE]]);
        let rekey = Change::Put(Name::VoteKey.key(), encode(&new_vote_key));
        self.commit(gone.map(Change::Clear).chain([rekey]).collect())
    }

    /// The segments whose IDs are known to match the node's data.
    pub(crate) fn matched(&self) -> io::Result<Vec<SegmentId>> {
        self.all(MATCHED)
    }

    pub(crate) fn add_matched(&self, ids: &[SegmentId]) -> io::Result<()> {
        self.commit(ids.iter().map(|id| Change::Put(key(MATCHED, &id.0.0), encode(id))).collect())
    }

    fn all<T: DeserializeOwned>(&self, letter: u8) -> io::Result<Vec<T>> {
        let mut values = Vec::new();
        self.scan(&[letter], &[letter], |value, _| {
            values.push(value);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(values)
    }

    /// Visits the values under `prefix`, with their stored lengths.
    fn scan<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(T, usize) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        self.scan_bytes(prefix, from, |value| visit(decode(value)?, value.len()))
    }

    fn scan_bytes(
        &self,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&[u8]) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        self.watched(|disk| {
            let mut outcome = Ok(());
            disk.scan(from, &mut |key, value| {
                if !key.starts_with(prefix) {
                    return ControlFlow::Break(());
                }
                visit(value).unwrap_or_else(|error| {
                    outcome = Err(error);
                    ControlFlow::Break(())
                })
            })?;
            // A page that has rotted since it was verified can look like a later version's work.
            if let Err(error) = &outcome
                && let Some(TableFault::Newer(_)) = TableFault::of(error)
            {
                disk.check_table()?;
            }
            outcome
        })
    }

    fn commit(&self, changes: Vec<Change>) -> io::Result<()> {
        self.watched(|disk| disk.commit(changes))
    }

    /// Notes damage, whatever the caller makes of its error.
    fn watched(&self, work: impl FnOnce(&dyn Disk) -> io::Result<()>) -> io::Result<()> {
        let disk = self.disk.read();
        work(&**disk).inspect_err(|error| {
            if let Some(what) = TableFault::damage(error) {
                self.damage.lock().get_or_insert_with(|| what.to_owned());
                self.damage_found.raise();
            }
        })
    }
}

/// Applies a stored entry. One that does not follow from the log is damage, whatever else it holds.
fn apply(group: &mut Group, value: &[u8]) -> io::Result<()> {
    let next = group.height().next();
    let height_and_parent: (LogHeight, Digest) = decode(value)?;
    if height_and_parent != (next, group.head()) {
        return Err(damaged(format!("entry {next} is missing, or does not follow the one before")));
    }
    let Certified { entry, .. } = decode(value)?;
    if let Some(level) = entry.motions.iter().filter_map(Motion::raises_to).find(|&level| level > FORMAT_LEVEL) {
        return Err(newer_level(level));
    }
    // Every member would find the same fault in a sound entry, and they must not all set their logs aside.
    group.apply(&entry).map_err(|objection| newer(format!("entry {next} breaks this one's rules: {objection}")))
}

fn key(letter: u8, rest: &[u8]) -> Vec<u8> {
    [&[letter], rest].concat()
}

fn entry_key(height: LogHeight) -> Vec<u8> {
    key(ENTRY, &height.0.to_be_bytes())
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![VERSION]).expect("our types have known lengths, so they serialize")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    match bytes.split_first() {
        Some((&VERSION, rest)) => postcard::from_bytes(rest).map_err(|error| match error {
            // Stored types grow by variants, and this is all that postcard says of an unknown one.
            postcard::Error::SerdeDeCustom => newer("a record is of a kind that this one does not know"),
            error => damaged(format!("a record cannot be decoded: {error}")),
        }),
        Some((&version, _)) if version > VERSION => Err(newer_record(version)),
        _ => Err(damaged("a record has no version")),
    }
}

fn newer_record(version: u8) -> io::Error {
    newer(format!("a record has version {version}, and this one knows {VERSION}"))
}

fn newer_level(level: u16) -> io::Error {
    newer(format!("its group uses format level {level}, and this one knows {FORMAT_LEVEL}"))
}
