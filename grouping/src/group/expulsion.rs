//! Removing a member for good. It first loses its seat and vote, and its access only once nobody needs that.

use super::fold::ensure;
use super::{Group, Objection};
use crate::{Expulsion, Feature, MemberId, Standing};

pub(super) fn expel(group: &mut Group, id: MemberId) -> Result<(), Objection> {
    let member = group.member(id).ok_or(Objection::NotAMember)?;
    ensure(member.expulsion.is_none(), Objection::Stale)?;
    group.demand(Feature::Expulsion)?;
    if member.standing.is_present() {
        group.remove(id, Standing::Evicted)?;
    }
    let (first_unread, reads_until) = (group.catalog.next_no(), group.time.plus(group.policy.grace));
    group.member_mut(id)?.expulsion = Some(Expulsion { first_unread, reads_until });
    Ok(())
}

pub(super) fn cut_off(group: &mut Group, id: MemberId) -> Result<(), Objection> {
    let expulsion = group.expulsion(id).filter(|_| group.has_access(id)).ok_or(Objection::Stale)?;
    ensure(expulsion.reads_until <= group.time, Objection::Stale)?;
    group.member_mut(id)?.standing = Standing::Left;
    Ok(())
}
