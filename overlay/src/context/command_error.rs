//! Why an operator's command failed.

use std::io;

use grouping::{FORMAT_LEVEL, GroupId, MemberId, Objection};

use crate::ports::{ChainError, ReadError};
use crate::wire::PeerError;

/// Why a command was not carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    #[error("this sidecar is in no group yet; run `gcblock group create` or `gcblock group join`")]
    NoGroup,
    #[error("this sidecar is already in the group {:.8}; give another group its own --datadir", .0.0)]
    InGroup(GroupId),
    #[error("this sidecar is not a member of its group now, so it has no say in that")]
    NotPresent,
    #[error("{online} voters are online, and it takes {needed} to agree on anything; try again when more are back")]
    Stalled { online: usize, needed: usize },
    #[error("the group did not agree to it in time; see `gcblock status`, and try again")]
    NotLogged,
    #[error(transparent)]
    Objection(#[from] Objection),
    #[error("the node must answer first: {0}")]
    Node(#[from] ChainError),
    #[error("the group archives {group}, and this node is on {node}; join a group on the same chain")]
    OtherChain { group: String, node: String },
    #[error("member {member:.8} did not let this sidecar in: {source}")]
    NotLetIn { member: MemberId, source: PeerError },
    #[error(
        "that member's log lacks {0} that this one's leads to, and joining would forget the way; give that side a \
         ticket from this one instead"
    )]
    PoorerLog(String),
    #[error("that member follows another log, in which this one still has a seat; join once it has been evicted there")]
    StillCountedIn,
    #[error("the ticket was made by this very sidecar; use it on the one that is to join")]
    OwnTicket,
    #[error(
        "this sidecar has no address that others could dial; see --listen and --external-address, or --tor-control"
    )]
    NoAddress,
    #[error("{0}; pass --force to leave all the same")]
    NeedsForce(String),
    #[error("the others could not restore every block without this member; invite another member first")]
    Indispensable,
    #[error("only the founder, {0:.8}, can change that while it is a member")]
    FounderOnly(MemberId),
    #[error("{0} segments have yet to move to the present layout; wait for that reshape to end")]
    StillReshaping(usize),
    #[error("no member online proposes that now; `gcblock status` lists the proposals with their IDs")]
    NoSuchProposal,
    #[error("the group has that layout already")]
    SameLayout,
    #[error("enough voters are online, so the group needs no recovery")]
    NotStalled,
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("cannot write to the data directory: {0}")]
    Io(#[from] io::Error),
    #[error(
        "this sidecar holds fragments of a group whose log it has lost; wait for a member to call, join that group \
         with a ticket, or give a new group its own --datadir"
    )]
    AwaitsLog,
    #[error("only the founder, {0:.8}, can invite to this group; ask its operator for a ticket")]
    FounderInvites(MemberId),
    #[error("member {0:.8} has no seat to lose; see `gcblock group members`")]
    NoSeat(MemberId),
    #[error(
        "member {0:.8} is online and holds its share, so it would return at once; `gcblock group expel` removes a \
         member for good"
    )]
    NotAbsent(MemberId),
    #[error("that is this very member; run `gcblock group leave`")]
    OwnRemoval,
    #[error("member {0:.8} is expelled already")]
    AlreadyExpelled(MemberId),
    #[error("member {member:.8} cannot be expelled yet: {why}")]
    StillNeeded { member: MemberId, why: String },
    #[error(
        "the group cannot go from format level {now_at} to {level}: a level only rises, and this gcblock knows up to \
         {FORMAT_LEVEL}"
    )]
    NoSuchRaise { level: u16, now_at: u16 },
    #[error("this gcblock knows the format levels 1 to {FORMAT_LEVEL}, and not {0}")]
    NoSuchLevel(u16),
}
