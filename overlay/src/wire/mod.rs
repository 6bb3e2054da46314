//! The peer protocol: every request and reply. A message is a version byte, then its postcard form.
//!
//! Variants and their order are part of the protocol. New ones go at the end.

mod indexes;
mod items;
pub(crate) mod peer_error;
mod refusals;
mod sealing;
pub(crate) mod ticket;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use grouping::files::{MAX_FILE_LEN, STRIPE_LEN, UploadId};
use grouping::{
    Application, Attestation, Backing, Certified, Epoch, Genesis, GroupId, LogHeight, MemberId, Message, Pass,
    PublicKey, Receipt, Resolution, Signable, Signature, Signed, at_most,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tfr::{Digest, Extent, FragmentNo, FragmentSet, Height, Heights, Manifest, RecordKind, SegmentId};

use crate::ports::Lane;
pub use indexes::{IndexRequest, RunOffer};
pub(crate) use indexes::{MAX_FILTERS, MAX_RUN_OFFERS};
pub use items::{Item, Items, PastOffer};
pub(crate) use peer_error::PeerError;
pub use sealing::{DraftReport, Inflow, Order, SealRequest, SealingPace, Task, TaskState};
pub(crate) use ticket::Ticket;

pub const VERSION: u8 = 1;

/// The most bytes of slices that one request may ask for.
pub const MAX_SLICE_BYTES: u64 = 4 << 20;

pub(crate) const MAX_LOG_MESSAGES: usize = 64;

pub(crate) const MAX_ADDRESSES: usize = 8;

pub(crate) const MAX_ADDRESS_LEN: usize = 256;

pub(crate) const MAX_SUSPECTS: usize = 16;

const MAX_STRIPES: usize = (MAX_FILE_LEN / STRIPE_LEN) as usize;

pub fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_extend(message, vec![VERSION]).expect("our types have known lengths, so they serialize").into()
}

/// `None` for another version, and for anything malformed.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[VERSION])?) {
        Ok((message, [])) => Some(message),
        _ => None,
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// From anyone: which group is this?
    Describe,
    /// From an applicant. The reply comes once the log has admitted it.
    Join(Box<Joining>),
    /// To a sidecar that has lost its data directory: its own card, as proof that it was in the sender's group.
    Remind(Box<Signed<Card>>),
    /// From a member, which has the group's log up to `height`.
    InGroup { group: GroupId, height: LogHeight, request: GroupRequest },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Joining {
    pub application: Signed<Application>,
    pub pass: Pass,
    pub card: Signed<Card>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum GroupRequest {
    Beat(Box<Beat>),
    Log(#[serde(deserialize_with = "at_most::<_, _, MAX_LOG_MESSAGES>")] Vec<Arc<Message>>),
    Genesis,
    /// As many entries as fit a reply.
    Entries {
        from: LogHeight,
    },
    /// Someone is waiting for `urgent` slices, so they go ahead of repair.
    Slices {
        manifest: Digest,
        #[serde(deserialize_with = "at_most::<_, _, 768>")]
        wants: Vec<Want>,
        urgent: bool,
    },
    Headers(Extent),
    /// Encode a segment, and serve all its fragments for a while.
    Draft(Job),
    /// From the duty node: keep your fragments of this draft and sign it. With `check`, recompute it at any cost.
    Attest {
        manifest: Arc<Manifest>,
        author: Attestation,
        check: bool,
    },
    File(FileRequest),
    Measurements,
    /// These bytes of a segment's packed blocks, if the member has lately read them.
    Cached {
        manifest: Digest,
        span: Range<u64>,
    },
    Notice(Notice),
    /// A heartbeat that can grow. An older member refuses it, and gets [`Beat`](Self::Beat).
    BeatWith(Box<Beat>, Items),
    Seal(SealRequest),
    Index(IndexRequest),
}

/// Something that holds for a few heartbeats, and is sent again while it does. Older members refuse it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Notice {
    /// To the duty node: the sender's node holds these blocks too, below those that its heartbeats name.
    LowBlocks(LowOffer),
    /// From the duty node: why sealing waits, or `None` once it goes on.
    SealingWaits(Option<String>),
}

/// Blocks that a node holds below a UTXO snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LowOffer {
    pub heights: Heights,
    /// No more will come above them.
    pub is_all: bool,
}

/// About members' files. Their slices are asked for like any others.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FileRequest {
    Room,
    /// Keep this whole fragment. The reply comes once it is on disk.
    Store {
        manifest: Arc<Manifest>,
        fragment: FragmentNo,
        slices: Bytes,
    },
    Manifest {
        upload: UploadId,
        stripe: u32,
    },
    Holdings(UploadId),
}

impl GroupRequest {
    pub(crate) fn lane(&self) -> Lane {
        match self {
            Self::Beat(_) | Self::Log(_) | Self::Draft(_) | Self::Attest { .. } => Lane::Control,
            Self::Measurements | Self::Notice(_) | Self::BeatWith(..) | Self::Seal(_) => Lane::Control,
            Self::Cached { .. } | Self::Index(_) => Lane::Bulk,
            Self::Genesis | Self::Entries { .. } | Self::Slices { .. } | Self::Headers(_) => Lane::Bulk,
            Self::File(FileRequest::Store { .. }) => Lane::Bulk,
            Self::File(_) => Lane::Control,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    Refused(Refusal),
    /// Done, and this is how far the replier's log goes.
    Done(LogHeight),
    Description(Description),
    Beat(Box<Beat>),
    Genesis(Box<Genesis>),
    Entries(Vec<Certified>),
    /// A piece for each want, or `None` where it is missing. The signature is on the pieces' [`grouping::SliceClaims`].
    Slices {
        #[serde(deserialize_with = "at_most::<_, _, 768>")]
        pieces: Vec<Option<Piece>>,
        signature: Signature,
    },
    Headers(Bytes),
    Drafted(Arc<Manifest>, Attestation),
    Attested(Attestation),
    /// The bytes of file fragments that the replier can take.
    Room(u64),
    Manifest(Arc<Manifest>),
    /// The replier's log height, and what it holds of each stripe.
    Holdings(LogHeight, #[serde(deserialize_with = "at_most::<_, _, MAX_STRIPES>")] Vec<FragmentSet>),
    Measurements(Measurements),
    Cached(Bytes),
    BeatWith(Box<Beat>, Items),
    /// To an applicant: only the duty node can let it in, and this is where that is.
    AskDuty(Box<Signed<Card>>),
    /// Not done yet. The count moves while slices reach the replier.
    Working(u64),
    Report(Box<DraftReport>),
    RunOffers(#[serde(deserialize_with = "at_most::<_, _, MAX_RUN_OFFERS>")] Vec<RunOffer>),
    RunPiece(Bytes),
    FilterHeader(Digest),
    /// With the header of the block before them.
    Filters(Digest, #[serde(deserialize_with = "at_most::<_, _, MAX_FILTERS>")] Vec<Bytes>),
}

/// Why a request was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("it did not understand the request; the older of the two sidecars may need an upgrade")]
    Malformed,
    #[error("it is in no group")]
    NoGroup,
    #[error("it is in another group")]
    OtherGroup,
    /// With the replier's log height, since the asker may not have heard yet.
    #[error("it does not take this sidecar for a member")]
    NotAMember(LogHeight),
    #[error("it does not take this sidecar for the duty node")]
    NotDuty,
    #[error("it is busy")]
    Busy,
    #[error("it does not have that")]
    Missing,
    /// Its node has too few blocks to fill the segment, or to vouch for it.
    #[error("its node is not far enough along")]
    NotYet,
    #[error("what it has, or computes, is different")]
    Disagrees,
    /// The replier's own words.
    #[error("{}", plain(.0))]
    Because(String),
    #[error("the file's rules do not allow that")]
    Denied,
    #[error("it has no room for files")]
    Full,
}

/// A peer's text, made fit for a terminal or a log line.
pub(crate) fn plain(text: &str) -> String {
    let reorders = |c: char| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().take(300).map(|c| if c.is_control() || reorders(c) { ' ' } else { c }).collect()
}

/// What a newcomer needs to know before it applies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub group: GroupId,
    pub chain: String,
    /// The count that the asker's application must name.
    pub said: u64,
    /// Whether the asker is a member already.
    pub present: bool,
    pub epoch: Epoch,
}

/// Where a member can be dialled. Members pass these on, and the highest serial wins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    pub group: GroupId,
    pub serial: u64,
    #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")]
    pub addresses: Vec<String>,
}

impl Signable for Card {
    const PURPOSE: &'static str = "gcblock card 1";
}

/// The first bytes of a digest: enough to tell whether two members have the same news or cards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag([u8; 8]);

impl Tag {
    pub fn of(value: &impl Serialize) -> Self {
        Self(*Digest::of("gcblock tag 1", value).0.first_chunk().expect("a digest has 32 bytes"))
    }
}

/// A heartbeat, and its answer. News and cards travel only when the tags show that the other side lacks them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Beat {
    pub epoch: u32,
    pub height: LogHeight,
    /// `None` while the sender's node is down.
    pub node: Option<NodeSpan>,
    pub news_tag: Tag,
    /// The tag of the receiver's news, as the sender has them.
    pub heard_tag: Tag,
    pub cards_tag: Tag,
    pub news: Option<Arc<News>>,
    #[serde(deserialize_with = "at_most::<_, _, 1024>")]
    pub cards: Vec<Signed<Card>>,
}

/// The blocks that a member's node holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeSpan {
    pub first_block: Height,
    pub height: Height,
}

/// What a member holds and thinks. Each issue replaces the last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct News {
    pub receipt: Arc<Receipt>,
    /// The key in its data directory, which is not the log's if it has lost its disk.
    pub vote_key: PublicKey,
    /// Its operator has run `group recover` in this epoch.
    pub recovering: Option<Epoch>,
    #[serde(deserialize_with = "at_most::<_, _, 512>")]
    pub endorsements: Vec<(Resolution, Backing)>,
    /// Members that keep failing its audits, for others to audit too.
    #[serde(deserialize_with = "at_most::<_, _, MAX_SUSPECTS>")]
    pub suspects: Vec<(MemberId, Challenge)>,
}

/// What a member has seen since it started, for planning a layout.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurements {
    pub reads_a_day: u32,
    #[serde(deserialize_with = "at_most::<_, _, 1024>")]
    pub peers: Vec<Gauge>,
}

/// How one member finds another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Gauge {
    pub member: MemberId,
    pub round_trip_us: Option<u32>,
    /// From 0 to 100.
    pub stability: u8,
}

/// The slice that an audit asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub manifest: Digest,
    pub fragment: FragmentNo,
    pub row: u32,
}

/// Some rows of one fragment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub fragment: FragmentNo,
    pub rows: Range<u32>,
}

/// The slices that were wanted, and their Merkle proof.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub slices: Bytes,
    pub proof: Vec<Digest>,
}

/// Which segment to draft.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Job {
    /// From `first` until the segment is full. At `limit` it is cut short if it `may_end` there, and else not made.
    Upward { kind: RecordKind, first: Height, limit: Height, may_end: bool },
    /// Blocks from `last` down, until the segment is full or reaches `floor`.
    Downward { last: Height, floor: Height },
    /// A sealed segment, under the current layout.
    Move(SegmentId),
    /// A sealed coding, from the member's node, because too few of its fragments are left. Any member may ask.
    Rebuild(Digest),
    /// As `Downward`, with Bitcoin peers for what the node lacks. Only a member that has made a [`PastOffer`] is asked.
    Fill { last: Height, floor: Height },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_their_bytes() {
        let wants = vec![Want { fragment: FragmentNo(3), rows: 4..300 }];
        let request = GroupRequest::Slices { manifest: Digest([2; 32]), wants, urgent: true };
        let request = Request::InGroup { group: GroupId(Digest([1; 32])), height: LogHeight(9), request };
        let expected = format!("0103{}0904{}010304ac0201", "01".repeat(32), "02".repeat(32));
        assert_eq!(hex::encode(encode(&request)), expected);

        let node = Some(NodeSpan { first_block: Height(5), height: Height(6) });
        let [news_tag, heard_tag, cards_tag] = [7, 8, 9].map(|byte| Tag([byte; 8]));
        let beat =
            Beat { epoch: 1, height: LogHeight(2), node, news_tag, heard_tag, cards_tag, news: None, cards: vec![] };
        let expected = format!("01030102010506{}{}{}0000", "07".repeat(8), "08".repeat(8), "09".repeat(8));
        assert_eq!(hex::encode(encode(&Reply::Beat(Box::new(beat)))), expected);
        assert_eq!(hex::encode(encode(&Reply::Refused(Refusal::Missing))), "010006");
    }

    #[test]
    fn another_version_and_trailing_bytes_are_not_read() {
        assert!(matches!(decode(&[1, 0]), Some(Request::Describe)));
        assert!(decode::<Request>(&[2, 0]).is_none() && decode::<Request>(&[1, 0, 0]).is_none());
    }

    #[test]
    fn a_peers_words_cannot_move_the_cursor_or_start_a_line() {
        assert_eq!(Refusal::Because("a\u{1b}[2J\nb\u{202e}".into()).to_string(), "a [2J b ");
    }
}
