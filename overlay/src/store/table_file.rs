//! `state.redb`: reading it without changing it, writing it, and telling damage from a failing or full disk.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::RwLock;
use redb::{Builder, Database, ReadableDatabase as _, ReadableTable as _, TableDefinition};

use super::data_dir::{private_file, publish};
use super::fault::{TableFault, damaged};
use super::shadow::Shadow;
use crate::ports::{Change, Visitor};

pub(super) const FILE: &str = "state.redb";

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("state");

const CACHE_BYTES: usize = 4 << 20;

pub(super) struct TableFile {
    path: PathBuf,
    /// Where a new file is set up.
    draft: PathBuf,
    state: RwLock<State>,
}

enum State {
    /// The first commit makes the file. Until then the table is empty.
    Absent,
    /// As after an I/O error, which redb recovers from only by being opened again.
    Closed,
    /// Through a [`Shadow`], until something is to be written.
    Reading(Database),
    Writing(Database),
    /// Nothing touches the file until it is set aside.
    Damaged(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

impl TableFile {
    /// Damage is no error here. It is the answer to every later call, until [`Self::set_aside`].
    pub(super) fn open(root: &Path, scratch: &Path) -> io::Result<Self> {
        let path = root.join(FILE);
        let state = if path.try_exists()? { State::Closed } else { State::Absent };
        let table = Self { path, draft: scratch.join(FILE), state: RwLock::new(state) };
        table.prepare(Access::Read)?;
        Ok(table)
    }

    pub(super) fn scan(&self, from: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        self.with(Access::Read, |database| {
            for row in database.begin_read()?.open_table(TABLE)?.range(from..)? {
                let (key, value) = row?;
                if visit(key.value(), value.value()).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    pub(super) fn commit(&self, changes: Vec<Change>) -> io::Result<()> {
        self.with(Access::Write, |database| write(database, changes))
    }

    /// Verifies the checksum of every page, which redb does not do as it reads.
    pub(super) fn check(&self) -> io::Result<()> {
        let mut state = self.state.write();
        match &*state {
            State::Absent => Ok(()),
            State::Damaged(what) => Err(damaged(what)),
            _ => self.open_shadow().map(drop).inspect_err(|error| state.note(error)),
        }
    }

    /// Leaves the table empty. Gives the name that the file has now, unless it was gone.
    pub(super) fn set_aside(&self) -> io::Result<Option<String>> {
        let mut state = self.state.write();
        state.close();
        let mut kept_as = None;
        if self.path.try_exists()? {
            let is_free = |name: &String| fs::symlink_metadata(self.path.with_file_name(name)).is_err();
            let name = (1_u64..).map(|no| format!("{FILE}.damaged-{no}")).find(is_free).expect("some name is free");
            publish(&self.path, &self.path.with_file_name(&name))?;
            kept_as = Some(name);
        }
        *state = State::Absent;
        Ok(kept_as)
    }

    fn with(&self, access: Access, work: impl FnOnce(&Database) -> Result<(), redb::Error>) -> io::Result<()> {
        let outcome = loop {
            match (&*self.state.read(), access) {
                (State::Damaged(what), _) => return Err(damaged(what)),
                (State::Absent, Access::Read) => return Ok(()),
                // redb trusts the pages that it reads, and panics on some that are damaged.
                (State::Reading(database), Access::Read) | (State::Writing(database), _) => {
                    break catch_unwind(AssertUnwindSafe(|| work(database)));
                }
                _ => {}
            }
            self.prepare(access)?;
        };
        match outcome {
            Ok(Ok(())) => Ok(()),
            Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => {
                self.state.write().close();
                Err(error)
            }
            // Only the checksums can tell whether the file is at fault.
            unexplained => {
                let verdict = self.check();
                self.state.write().close();
                verdict?;
                unexplained.unwrap_or_else(|panic| resume_unwind(panic)).map_err(io::Error::other)
            }
        }
    }

    /// Opens the file for `access`, or finds it damaged.
    fn prepare(&self, access: Access) -> io::Result<()> {
        let mut state = self.state.write();
        let opened = match (&*state, access) {
            (State::Closed, Access::Read) => self.open_shadow().map(State::Reading),
            // A file that has turned up since is never replaced.
            (State::Absent, Access::Write) if self.path.try_exists()? => Ok(State::Closed),
            (State::Absent, Access::Write) => self.create().map(|()| State::Closed),
            (State::Closed | State::Reading(_), Access::Write) => {
                state.close();
                self.verified(|builder| Ok(builder.open(&self.path)?)).map(State::Writing)
            }
            _ => return Ok(()),
        };
        match opened {
            Ok(opened) => *state = opened,
            Err(error) if TableFault::damage(&error).is_some() => state.note(&error),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn open_shadow(&self) -> io::Result<Database> {
        self.verified(|builder| {
            // Asking to write shows a missing right now, and not at the first vote.
            let file = private_file().read(true).open(&self.path)?;
            // A killed process may have left its last commit unsynced, and what is read may be promised to others.
            file.sync_data()?;
            if file.metadata()?.len() == 0 {
                return Err(redb::Error::Corrupted("it is empty".to_owned()));
            }
            Ok(builder.create_with_backend(Shadow::of(file)?)?)
        })
    }

    /// Opens a database, and verifies all of it.
    fn verified(&self, open: impl FnOnce(&Builder) -> Result<Database, redb::Error>) -> io::Result<Database> {
        let opened = catch_unwind(AssertUnwindSafe(|| {
            let database = open(Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true))?;
            database.begin_read()?.open_table(TABLE)?;
            Ok(database)
        }));
        opened.map_err(|_| damaged("its pages make no sense"))?.map_err(|error| match error {
            redb::Error::Io(error) => match error.kind() {
                // If its neighbours are gone too, the disk has dropped out, and may come back.
                io::ErrorKind::NotFound if self.draft.parent().is_some_and(Path::exists) => {
                    damaged("it has been removed")
                }
                io::ErrorKind::UnexpectedEof => damaged("it is cut short"),
                io::ErrorKind::InvalidData => damaged(error),
                _ => error,
            },
            redb::Error::Corrupted(what) => damaged(what),
            // No gcblock has written one of redb's older formats.
            redb::Error::UpgradeRequired(_) => damaged("its header is wrong"),
            redb::Error::TableDoesNotExist(_) => damaged("it has no table"),
            other => io::Error::other(other),
        })
    }

    /// A crash while redb sets a file up would leave one that it refuses, so the file gets its name last.
    fn create(&self) -> io::Result<()> {
        let set_up = || {
            private_file().create(true).truncate(true).open(&self.draft)?;
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(&self.draft)?;
            write(&database, Vec::new())?;
            database.close()?;
            Ok(publish(&self.draft, &self.path)?)
        };
        set_up().inspect_err(|_| drop(fs::remove_file(&self.draft))).map_err(|error| match error {
            redb::Error::Io(error) => error,
            other => io::Error::other(other),
        })
    }
}

impl State {
    fn close(&mut self) {
        if matches!(self, Self::Reading(_) | Self::Writing(_)) {
            // Closing reads pages too. If one is damaged, the next opening says so.
            let open = std::mem::replace(self, Self::Closed);
            catch_unwind(AssertUnwindSafe(|| drop(open))).ok();
        }
    }

    fn note(&mut self, error: &io::Error) {
        if let Some(what) = TableFault::damage(error)
            && let Self::Reading(database) | Self::Writing(database) =
                std::mem::replace(self, Self::Damaged(what.to_owned()))
        {
            // Closing would commit on top of the damage.
            std::mem::forget(database);
        }
    }
}

/// One value of a file that may be on read-only media, or in use. `None` if there is any doubt of it.
pub(super) fn peek(path: &Path, key: &[u8]) -> Option<Vec<u8>> {
    let read = || -> Result<_, redb::Error> {
        let shadow = Shadow::of(fs::File::open(path)?)?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create_with_backend(shadow)?;
        let table = database.begin_read()?.open_table(TABLE)?;
        let value = table.get(key)?;
        Ok(value.map(|value| value.value().to_vec()))
    };
    catch_unwind(AssertUnwindSafe(read)).ok()?.ok()?
}

fn write(database: &Database, changes: Vec<Change>) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, redb takes damage to the last commit for a crash, and falls back to the one before. That would
    // forget votes, and keep the key that signed them.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(TABLE)?;
    for change in changes {
        match change {
            Change::Put(key, value) => drop(table.insert(&key[..], &value[..])?),
            Change::Clear(prefix) => {
                // No key of ours is 256 bytes longer than its prefix.
                let end = [&prefix[..], &[u8::MAX; 256]].concat();
                table.retain_in(&prefix[..]..&end[..], |_, _| false)?;
            }
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}
