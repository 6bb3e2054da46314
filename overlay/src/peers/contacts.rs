//! What each member last said it was called and ran, and when it was last heard. It is stored, since it matters most
//! for those that are away.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::names::{Likeness, MemberName};
use crate::context::Context;
use crate::store::Name;
use crate::view::View;
use crate::wire::{Item, Items};

const OWN_VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_VERSION_LEN: usize = 24;
/// Members that keep changing their names, or coming and going, earn one write in this many heartbeats, after a burst.
const BEATS_PER_WRITE: u32 = 10;
const BURST: u32 = 16;
/// While nothing changes but the times of members that are online.
const LEAST_REFRESH: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub(crate) name: Option<MemberName>,
    pub(crate) version: Option<String>,
    pub(crate) last_seen: Option<Timestamp>,
    /// `last_seen` has moved since the last write.
    is_unsaved: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredContact {
    member: MemberId,
    name: Option<String>,
    version: Option<String>,
    last_seen: Option<Timestamp>,
}

/// When to write, in uptimes.
#[derive(Debug, Default)]
struct Schedule {
    is_changed: bool,
    is_writing: bool,
    last_write: Duration,
    /// When the writes so far will have been earned.
    earned_at: Duration,
}

impl Schedule {
    /// Whether a write begins now.
    fn begin(&mut self, uptime: Duration, heartbeat: Duration) -> bool {
        let price = BEATS_PER_WRITE * heartbeat;
        let is_due = self.is_changed || uptime >= self.last_write + LEAST_REFRESH.max(price);
        if !is_due || self.is_writing || self.earned_at >= uptime + BURST * price {
            return false;
        }
        let earned_at = self.earned_at.max(uptime) + price;
        *self = Self { is_changed: false, is_writing: true, last_write: uptime, earned_at };
        true
    }

    fn end(&mut self, has_failed: bool) {
        self.is_writing = false;
        self.is_changed |= has_failed;
    }
}

#[derive(Default)]
struct Book {
    others: BTreeMap<MemberId, Contact>,
    schedule: Schedule,
}

fn is_version(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".+-".contains(c);
    let is_number = |major: &str| major.len() <= 4 && major.parse::<u16>().is_ok();
    text.len() <= MAX_VERSION_LEN
        && text.split_once('.').is_some_and(|(major, _)| is_number(major))
        && text.chars().all(is_plain)
}

impl Contact {
    /// A name or a version that is not fit to be shown counts as none.
    fn new(name: Option<&str>, version: Option<String>, last_seen: Option<Timestamp>) -> Self {
        let (name, version) = (name.and_then(|name| name.parse().ok()), version.filter(|it| is_version(it)));
        Self { name, version, last_seen, is_unsaved: false }
    }

    fn heard(items: &Items, now: Timestamp) -> Self {
        let (mut name, mut version) = (None, None);
        for item in items.known() {
            match item {
                Item::Name(text) => name = Some(text),
                Item::Version(text) => version = Some(text),
                _ => {}
            }
        }
        Self { is_unsaved: true, ..Self::new(name.as_deref(), version, Some(now)) }
    }
}

impl Book {
    fn note_beat(&mut self, from: MemberId, items: &Items, now: Timestamp) {
        let heard = Contact::heard(items, now);
        let is_same = self.others.get(&from).is_some_and(|it| it.name == heard.name && it.version == heard.version);
        self.schedule.is_changed |= !is_same;
        self.others.insert(from, heard);
    }

    fn take_stored_form(&mut self, group: &Group) -> Vec<StoredContact> {
        // A member that our log has yet to admit is heard from again.
        self.others.retain(|&member, _| group.has_access(member));
        let stored = |(&member, contact): (&MemberId, &mut Contact)| {
            contact.is_unsaved = false;
            let name = contact.name.as_ref().map(MemberName::to_string);
            StoredContact { member, name, version: contact.version.clone(), last_seen: contact.last_seen }
        };
        self.others.iter_mut().map(stored).collect()
    }
}

/// For each member whose name could be taken for another's name or ID, one such other.
fn name_clashes(names: &[(MemberId, Option<MemberName>)]) -> BTreeMap<MemberId, MemberId> {
    if names.iter().all(|(_, name)| name.is_none()) {
        return BTreeMap::new();
    }
    let all: Vec<_> = names.iter().map(|(id, name)| (*id, Likeness::new(&id.to_string(), name.as_ref()))).collect();
    let clash = |(id, name): &(MemberId, Option<MemberName>)| {
        let (id, name) = (*id, name.as_ref()?);
        all.iter().find(|(other, likeness)| *other != id && likeness.is_evoked_by(name)).map(|(other, _)| (id, *other))
    };
    names.iter().filter_map(clash).collect()
}

pub(crate) struct Contacts {
    context: Arc<Context>,
    view: Arc<View>,
    own: Contact,
    book: Arc<Mutex<Book>>,
}

impl Contacts {
    pub(super) fn open(context: &Arc<Context>, view: &Arc<View>) -> io::Result<Self> {
        let stored: Vec<StoredContact> = context.store.table.get(Name::Contacts)?.unwrap_or_default();
        let contact = |it: StoredContact| (it.member, Contact::new(it.name.as_deref(), it.version, it.last_seen));
        let book = Book { others: stored.into_iter().map(contact).collect(), ..Book::default() };
        Ok(Self {
            context: context.clone(),
            view: view.clone(),
            own: Contact::new(context.settings.name.as_deref(), Some(OWN_VERSION.to_owned()), None),
            book: Arc::new(Mutex::new(book)),
        })
    }

    pub(crate) fn of(&self, member: MemberId) -> Contact {
        if member == self.view.me() {
            return self.own.clone();
        }
        self.book.lock().others.get(&member).cloned().unwrap_or_default()
    }

    /// Both members of a clash are in it: the log has no names, so nothing says whose came first.
    pub(crate) fn name_clashes(&self, group: &Group) -> BTreeMap<MemberId, MemberId> {
        let listed = group.members().filter(|(_, member)| member.standing.has_access());
        name_clashes(&listed.map(|(id, _)| (id, self.of(id).name)).collect::<Vec<_>>())
    }

    pub(super) fn own_items(&self) -> impl Iterator<Item = Item> {
        let name = self.own.name.as_ref().map(|name| Item::Name(name.to_string()));
        name.into_iter().chain(self.own.version.clone().map(Item::Version))
    }

    pub(super) fn note_beat(&self, from: MemberId, items: &Items) {
        self.book.lock().note_beat(from, items, self.context.now().wall);
        self.save_if_due();
    }

    /// Its time will not move for a while, and so is worth a write.
    pub(super) fn note_offline(&self, member: MemberId) {
        {
            let book = &mut *self.book.lock();
            book.schedule.is_changed |= book.others.get(&member).is_some_and(|contact| contact.is_unsaved);
        }
        self.save_if_due();
    }

    /// It only starts the write, so that no heartbeat waits for the disk.
    fn save_if_due(&self) {
        let (group, heartbeat) = (self.view.group(), self.view.timing().heartbeat);
        let stored = {
            let mut book = self.book.lock();
            if !book.schedule.begin(self.context.uptime(), heartbeat) {
                return;
            }
            book.take_stored_form(&group)
        };
        let (store, book) = (self.context.store.clone(), self.book.clone());
        let write = move || {
            // A full disk has its own warning.
            let has_failed = store.table.put(Name::Contacts, &stored).is_err();
            book.lock().schedule.end(has_failed);
        };
        // The simulator has no threads.
        if self.context.host.threads() == 0 { write() } else { drop(tokio::task::spawn_blocking(write)) }
    }
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;

    use super::*;

    const HEARTBEAT: Duration = Duration::from_secs(120);
    const BEATS_A_DAY: u32 = 720;

    fn writes_in_a_day(name_at: impl Fn(u32) -> String) -> usize {
        let mut book = Book::default();
        let writes = |&beat: &u32| {
            let items = Items::from_iter([Item::Name(name_at(beat))]);
            book.note_beat(MemberId(PublicKey([1; 32])), &items, Timestamp(beat.into()));
            let has_begun = book.schedule.begin(beat * HEARTBEAT, HEARTBEAT);
            if has_begun {
                book.schedule.end(false);
            }
            has_begun
        };
        (0..BEATS_A_DAY).filter(writes).count()
    }

    #[test]
    fn heartbeats_cost_a_write_an_hour_and_a_member_that_keeps_renaming_itself_little_more() {
        assert_eq!(writes_in_a_day(|_| "attic".to_owned()), 24);
        assert_eq!(writes_in_a_day(|beat| format!("attic {beat}")), (BEATS_A_DAY / BEATS_PER_WRITE + BURST) as usize);
    }

    #[test]
    fn one_write_runs_at_a_time_and_one_that_fails_is_tried_again() {
        let mut schedule = Schedule { is_changed: true, ..Schedule::default() };
        assert!(schedule.begin(Duration::ZERO, HEARTBEAT) && !schedule.begin(2 * LEAST_REFRESH, HEARTBEAT));
        schedule.end(true);
        assert!(schedule.begin(HEARTBEAT, HEARTBEAT));
    }

    #[test]
    fn a_name_or_version_that_is_unfit_counts_as_none() {
        let heard = |name: &str, version: &str| {
            let items = Items::from_iter([Item::Name(name.to_owned()), Item::Version(version.to_owned())]);
            let contact = Contact::heard(&items, Timestamp(1));
            (contact.name.is_some(), contact.version.is_some())
        };
        assert_eq!([heard("attic", OWN_VERSION), heard("7", "1.20.0-rc.1+arm")], [(true, true); 2]);
        assert_eq!([heard("a\u{1b}[2J", "1.0\n"), heard("3fa85f64", "3fa85f64")], [(false, false); 2]);
        assert_eq!(heard(&"x".repeat(1 << 20), &"1.".repeat(1 << 19)), (false, false));
    }

    #[test]
    fn both_of_two_like_names_are_marked_and_so_is_one_that_spells_an_id() {
        let id = |no| MemberId(PublicKey([no; 32]));
        let names = ["attic", "Attíc", "office", "2525 2525"].map(|name| name.parse::<MemberName>().unwrap());
        let named = (1..).map(id).zip(names.map(Some));
        let clashes = name_clashes(&named.chain([(id(0x25), None)]).collect::<Vec<_>>());
        assert_eq!(clashes, [(id(1), id(2)), (id(2), id(1)), (id(4), id(0x25))].into());
    }
}
