//! The text that lets one newcomer into a group.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use grouping::{Bearer, GroupId, Invitation, MemberId, Pass, SecretKey, Signed, at_most};
use serde::{Deserialize, Serialize};
use tfr::Digest;

use super::MAX_ADDRESSES;

const PREFIX: &str = "GCBLOCK";

const VERSION: char = '1';

const CHECKSUM_LEN: usize = 4;

const MAX_LEN: usize = 16 << 10;

/// A single-use invitation, its secret, and where to find the member that made it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub(crate) invitation: Signed<Invitation>,
    pub(crate) secret: [u8; 32],
    #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")]
    pub(crate) addresses: Vec<String>,
}

/// Why some text is not a ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TicketError {
    #[error("this is not a ticket: one starts with \"gcblock1\", and comes from `gcblock group invite`")]
    NotATicket,
    #[error("the ticket comes from a newer gcblock; upgrade this one")]
    Newer,
    #[error("the ticket is cut short or mistyped; copy all of it again")]
    Damaged,
}

impl Ticket {
    pub fn group(&self) -> GroupId {
        self.invitation.body.group
    }

    pub fn inviter(&self) -> MemberId {
        self.invitation.signer
    }

    pub(crate) fn pass_for(&self, bearer: MemberId) -> Pass {
        let bearer = SecretKey::from_seed(self.secret).sign(&Bearer(bearer));
        Pass::Ticket { invitation: Box::new(self.invitation.clone()), bearer }
    }
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    *Digest::tagged("gcblock ticket 1", bytes).0.first_chunk().expect("a digest has 32 bytes")
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = postcard::to_stdvec(self).map_err(|_| fmt::Error)?;
        bytes.extend(checksum(&bytes));
        f.write_str(&format!("{PREFIX}{VERSION}{}", BASE32_NOPAD.encode(&bytes)).to_lowercase())
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ticket(from {:?})", self.inviter())
    }
}

impl FromStr for Ticket {
    type Err = TicketError;

    /// Mail and chat programs add line breaks, quote marks and capitals, so only letters and digits count.
    fn from_str(text: &str) -> Result<Self, TicketError> {
        let text: String = text.chars().take(MAX_LEN).filter(char::is_ascii_alphanumeric).collect();
        let text = text.to_ascii_uppercase();
        let rest = text.strip_prefix(PREFIX).filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
        let coded = rest.ok_or(TicketError::NotATicket)?.strip_prefix(VERSION).ok_or(TicketError::Newer)?;
        let bytes = BASE32_NOPAD.decode(coded.as_bytes()).map_err(|_| TicketError::Damaged)?;
        let (body, _) =
            bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum).ok_or(TicketError::Damaged)?;
        postcard::from_bytes(body).map_err(|_| TicketError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use grouping::Timestamp;

    use super::*;

    fn ticket() -> Ticket {
        let key = SecretKey::from_seed([2; 32]).public();
        let invitation = Invitation { group: GroupId(Digest([3; 32])), key, expires: Timestamp(9) };
        let invitation = Signed::new(invitation, &SecretKey::from_seed([1; 32]));
        Ticket { invitation, secret: [2; 32], addresses: vec!["/ip4/127.0.0.1/tcp/1".into()] }
    }

    #[test]
    fn a_ticket_survives_being_mailed() {
        let text = ticket().to_string();
        let quoted = format!("\u{feff} \"{}\r\n> {}\u{a0}\"\n", &text[..70], text[70..].to_uppercase());
        assert_eq!(quoted.parse(), Ok(ticket()));
    }

    #[test]
    fn wrong_text_is_told_apart() {
        let text = ticket().to_string();
        assert_eq!("hello".parse::<Ticket>(), Err(TicketError::NotATicket));
        assert_eq!(text.replacen('1', "2", 1).parse::<Ticket>(), Err(TicketError::Newer));
        for len in PREFIX.len() + 1..text.len() {
            assert_eq!(text[..len].parse::<Ticket>(), Err(TicketError::Damaged));
        }
    }
}
