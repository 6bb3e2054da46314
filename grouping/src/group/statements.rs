//! What a member changes by its own word: its record, and its files.

use std::sync::Arc;

use super::fold::ensure;
use super::{Group, Objection, Scrutiny};
use crate::allowance::{Allowance, DEEDS, Rate, STATEMENTS};
use crate::entry::stored_len;
use crate::files::FileStatement;
use crate::{Feature, Intent, MemberId, Profile, Signed, Standing, Statement};

impl Intent {
    /// These cannot be said twice without a statement that counts in between, and must never have to wait.
    fn is_free(&self) -> bool {
        matches!(self, Self::Ready | Self::Retire | Self::Leave)
    }
}

pub(super) fn hear(group: &mut Group, statement: &Signed<Statement>, scrutiny: Scrutiny) -> Result<(), Objection> {
    let (id, intent) = (statement.signer, &statement.body.intent);
    ensure(statement.body.group == group.id, Objection::OtherGroup)?;
    let member = group.member(id).filter(|member| member.standing.has_access()).ok_or(Objection::NotAMember)?;
    ensure(statement.body.said == member.said, Objection::Stale)?;
    let allowance = spend(group, member.statements, STATEMENTS, u32::from(!intent.is_free()))?;
    scrutiny.genuine(statement)?;
    match (intent, member.standing) {
        (Intent::Ready, Standing::Present) if !member.votes => group.member_mut(id)?.votes = true,
        (Intent::Rekey(key), Standing::Present | Standing::Retiring) if *key != member.vote_key => {
            group.check_not_last_voter(id)?;
            let member = group.member_mut(id)?;
            member.set_vote_key(*key);
            member.votes = false;
        }
        (Intent::Declare(profile), Standing::Present) if *profile != member.profile => declare(group, id, profile)?,
        (Intent::Retire, Standing::Present) => {
            group.unseat(id);
            group.member_mut(id)?.standing = Standing::Retiring;
        }
        (Intent::Stay, Standing::Retiring) => {
            group.member_mut(id)?.standing = Standing::Present;
            group.seat(id);
        }
        (Intent::Leave, _) => group.remove(id, Standing::Left)?,
        (&Intent::Cover(covered), Standing::Present) => group.cover(id, covered)?,
        _ => return Err(Objection::Stale),
    }
    let member = group.member_mut(id)?;
    member.said += 1;
    member.statements = allowance;
    Ok(())
}

fn declare(group: &mut Group, id: MemberId, profile: &Profile) -> Result<(), Objection> {
    group.check_profile(profile)?;
    let before = std::mem::replace(&mut group.member_mut(id)?.profile, profile.clone());
    group.declared_at = group.height.next();
    if before.has_room != profile.has_room {
        group.set_room(id, profile.has_room);
    }
    group.arrange_before_archiving();
    Ok(())
}

pub(super) fn hear_deed(
    group: &mut Group,
    statement: &Signed<FileStatement>,
    scrutiny: Scrutiny,
) -> Result<(), Objection> {
    scrutiny.genuine(statement)?;
    let shelf = group.shelf.after(group, statement)?;
    let kibibytes = u32::try_from(stored_len(statement).div_ceil(1024)).map_err(|_| Objection::TooLarge)?;
    let allowance = spend(group, group.members[&statement.signer].deeds, DEEDS, kibibytes)?;
    group.member_mut(statement.signer)?.deeds = allowance;
    group.shelf = Arc::new(shelf);
    Ok(())
}

fn spend(group: &Group, allowance: Allowance, rate: Rate, units: u32) -> Result<Allowance, Objection> {
    if group.rules().has(Feature::Allowances) { allowance.after(rate, units, group.time) } else { Ok(allowance) }
}
