//! Who may ask what, as pure functions over the log.

use grouping::{Expulsion, Group, MemberId, Timestamp};

use crate::wire::{GroupRequest, Job, Refusal, SealRequest};

pub(super) fn check_right(
    group: &Group,
    from: MemberId,
    request: &GroupRequest,
    now: Timestamp,
) -> Result<(), Refusal> {
    match request {
        // A former member may read the log, or it would never learn that it is one.
        GroupRequest::Genesis | GroupRequest::Entries { .. } if group.member(from).is_some() => return Ok(()),
        _ if !group.has_access(from) => return Err(Refusal::NotAMember(group.height())),
        _ => {}
    }
    if group.expulsion(from).is_some_and(|expulsion| !is_left_to_expelled(group, expulsion, request, now)) {
        return Err(Refusal::Because("this sidecar was expelled, and may not read that".to_owned()));
    }
    match request {
        GroupRequest::Draft(Job::Rebuild(_)) | GroupRequest::Seal(SealRequest::Supply(Job::Rebuild(_))) => Ok(()),
        GroupRequest::Draft(_) | GroupRequest::Attest { .. } | GroupRequest::Seal(_) if from != group.duty() => {
            Err(Refusal::NotDuty)
        }
        _ => Ok(()),
    }
}

fn is_left_to_expelled(group: &Group, expulsion: Expulsion, request: &GroupRequest, now: Timestamp) -> bool {
    let may_read = now < expulsion.reads_until;
    match request {
        // Its receipts show what it can still hand over.
        GroupRequest::Beat(_) | GroupRequest::BeatWith(..) | GroupRequest::Log(_) => true,
        GroupRequest::Headers(_) | GroupRequest::File(_) => may_read,
        GroupRequest::Slices { manifest, .. } | GroupRequest::Cached { manifest, .. } => {
            let is_of_chain =
                group.catalog().by_manifest(*manifest).is_some_and(|(it, _)| it.no < expulsion.first_unread);
            may_read && (is_of_chain || group.shelf().files().any(|file| file.contents.stripes.contains(manifest)))
        }
        _ => false,
    }
}
