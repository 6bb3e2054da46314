//! Why a motion or an entry cannot go into the log.

use std::time::Duration;

use crate::{MemberId, PolicyError};

/// A rule that a motion breaks. An applicant's operator may read the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Objection {
    #[error("it does not follow the latest entry")]
    NotNext,
    #[error("it is too large")]
    TooLarge,
    #[error("it is malformed: {0}")]
    Malformed(String),
    #[error("a signature is wrong")]
    Forged,
    #[error("it is meant for another group")]
    OtherGroup,
    #[error("the group has changed since it was made; try again")]
    Stale,
    #[error("it comes from someone who is not a member")]
    NotAMember,
    #[error("it has {has} of the {needs} signatures that it needs")]
    TooFewSigners { has: usize, needs: usize },
    #[error("it has {has} of the {needs} checks that it needs")]
    TooFewChecks { has: usize, needs: usize },
    #[error("the evidence proves nothing")]
    Unproven,
    #[error("the group cannot lose its last voter")]
    LastVoter,
    #[error(transparent)]
    Policy(#[from] PolicyError),
    #[error("the group uses format level {0}; upgrade gcblock")]
    FormatLevel(u16),
    #[error("this sidecar is already a member")]
    AlreadyMember,
    #[error("this sidecar, or its address, is on the group's blacklist")]
    Blacklisted,
    #[error("this sidecar is on the group's limit list for another {} s, or until a seat falls vacant", .0.as_secs().max(1))]
    Limited(Duration),
    #[error("the group is full")]
    Full,
    #[error("the ticket has been used; ask a member for a new one")]
    TicketUsed,
    #[error("the ticket has expired; ask a member for a new one")]
    TicketExpired,
    #[error("the member that made the ticket has gone; ask another for a new one")]
    InviterGone,
    #[error("the group admits by ticket only; ask a member to run `gcblock group invite`")]
    NeedsTicket,
    #[error("the group already has a member in this sidecar's subnet; all whose addresses it cannot see count as one")]
    SubnetTaken,
    #[error("the group has just admitted someone; try again in {} s", .0.as_secs().max(1))]
    TooSoon(Duration),
    #[error("level 0 has not been full yet")]
    NotArchiving,
    #[error("the segment does not fit the archive: {0}")]
    Misfit(&'static str),
    #[error("{seats} seats need as many members, and the group has {members}")]
    TooFewMembers { seats: u16, members: usize },
    #[error("a few members recovered the group without this one; ask one of them for a ticket, and join again")]
    WeakRecovery,
    #[error("{0}")]
    Domains(String),
    #[error(transparent)]
    File(#[from] crate::files::FileObjection),
    #[error("that needs format level {0}, and the group has not raised its level yet; `gcblock status` says why")]
    NeedsLevel(u16),
    #[error("member {member:.8} does not know format level {level}; it must upgrade gcblock, or be evicted")]
    NotUpgraded { member: MemberId, level: u16 },
    #[error("this sidecar was expelled from the group")]
    Expelled,
    #[error("the group recovered without this sidecar; ask a member for a ticket")]
    LeftOut,
    #[error(
        "the group admits only tickets of its authority; ask the founder for one, or have the operators approve this one"
    )]
    UnapprovedTicket,
    #[error("an open group admits only through its duty node; try again")]
    NeedsDuty,
    #[error("this member has put too much into the log lately; try again in {} s", .0.as_secs().max(1))]
    TooOften(Duration),
}
