//! The doctor's checks of the data directory, and of the room on both disks.

use std::path::Path;

use overlay::status::Status;
use overlay::{DataDir, Settings};
use rustix::fs::Access;

use super::finding::{Check, Finding};
use crate::commands::plan::mainnet_bytes;
use crate::output::size;

const DISK: Check = Check("disk");
/// A few segments' fragments, or two of Core's block files.
const MIN_FREE_BYTES: u64 = 256 << 20;

pub(super) fn of_node(free: u64, settings: &Settings) -> Finding {
    let (check, text) = (Check("node_disk"), format!("{} is free beside the node's blocks", size(free)));
    let fix = "make room: Core stops when its disk is full, and nothing is pruned before it is archived";
    match free {
        ..MIN_FREE_BYTES => check.problem(text).fix(fix),
        _ if free < settings.low_disk => check.advice(text).fix(fix),
        _ => check.ok(text),
    }
}

pub(super) fn of_sidecar(datadir: &Path, status: Option<&Status>, settings: &Settings) -> Vec<Finding> {
    let (check, shown) = (Check("datadir"), datadir.display());
    let absolute = std::path::absolute(datadir).unwrap_or_else(|_| datadir.to_owned());
    // `run` makes the folders that are missing.
    let nearest = absolute.ancestors().find(|path| path.exists()).unwrap_or(&absolute);
    let is_writable = nearest.is_dir() && rustix::fs::access(nearest, Access::WRITE_OK | Access::EXEC_OK).is_ok();
    let folder = match DataDir::check_version(datadir) {
        _ if !is_writable => check
            .problem(format!("{} is not a folder that this user can write to", nearest.display()))
            .fix("run this as the sidecar's user, or choose another --datadir"),
        Err(error) => check.problem(error),
        Ok(true) => check.ok(format!("this version can use {shown}")),
        Ok(false) => check.ok(format!("{shown} will be set up by `gcblock run`")),
    };
    let room = match overlay::free_bytes(nearest) {
        Ok(free) => {
            let stored = status.map_or(0, |status| status.archive.stored_bytes);
            room(free, stored, status.and_then(whole_share), settings.max_disk)
        }
        Err(error) => DISK.advice(format!("cannot tell the room left at {shown}: {error}")),
    };
    vec![folder, room]
}

/// About what this member will store once its group has archived the chain.
fn whole_share(status: &Status) -> Option<u64> {
    let group = status.group.as_ref()?;
    let of_archive = (group.share * status.archive.packed_bytes as f64) as u64;
    let is_all_of_mainnet = group.chain == "main" && status.archive.first_height.is_none_or(|first| first == 0);
    Some(if is_all_of_mainnet { of_archive.max(mainnet_bytes(group.share)) } else { of_archive })
}

fn room(free: u64, stored: u64, whole_share: Option<u64>, max_disk: Option<u64>) -> Finding {
    let text = format!("{} is free for fragments", size(free));
    match (whole_share, max_disk) {
        _ if free < MIN_FREE_BYTES => {
            DISK.problem(format!("only {text}")).fix("make room, or move the data directory to a larger disk")
        }
        (Some(share), Some(limit)) if share > limit => DISK
            .problem(format!("this member's share is about {}, and --max-disk allows {}", size(share), size(limit)))
            .fix("raise --max-disk, or reshape the group to more seats"),
        (Some(share), _) if share.saturating_sub(stored) > free => DISK
            .advice(format!("{text}, and this member's share needs about {} more", size(share - stored)))
            .fix("make room, unless pruning will free that much on the same disk"),
        (Some(_), _) => DISK.ok(format!("{text}, which is enough for this member's share")),
        (None, _) => DISK.ok(format!("{text}; `gcblock plan --seats N` tells what a member needs")),
    }
}

#[cfg(test)]
mod tests {
    use super::super::finding::Verdict;
    use super::*;

    #[test]
    fn room_is_judged_against_what_is_still_to_be_stored() {
        const GB: u64 = 1_000_000_000;
        for (free, share, limit, verdict) in [
            (GB, None, Some(1), Verdict::Ok),
            (GB / 4, None, None, Verdict::Problem),
            (20 * GB, Some(60 * GB), Some(60 * GB), Verdict::Ok),
            (19 * GB, Some(60 * GB), None, Verdict::Advice),
            (90 * GB, Some(60 * GB), Some(59 * GB), Verdict::Problem),
        ] {
            let finding = room(free, 40 * GB, share, limit);
            assert_eq!(finding.verdict, verdict, "{finding}");
        }
    }
}
