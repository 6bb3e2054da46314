//! What members say beside their heartbeats, which cannot gain fields.

use std::time::Duration;

use grouping::{Group, MemberId};

use crate::session::Session;
use crate::wire::{LowOffer, Notice, plain};

/// A member's latest notices, each with the uptime at which it lapses.
#[derive(Clone, Debug, Default)]
pub(super) struct Notices {
    low_blocks: Option<(LowOffer, Duration)>,
    sealing_waits: Option<(String, Duration)>,
}

impl Session {
    pub(crate) fn take_notice(&self, from: MemberId, notice: Notice) {
        let until = self.base.uptime() + self.timing().silence();
        self.peers.update(from, |peer| match notice {
            Notice::LowBlocks(offer) => peer.notices.low_blocks = Some((offer, until)),
            Notice::SealingWaits(why) => peer.notices.sealing_waits = why.map(|why| (plain(&why), until)),
        });
        self.base.changed.raise();
    }

    pub(crate) fn low_blocks_of(&self, member: MemberId) -> Option<LowOffer> {
        let (offer, until) = self.peers.get(member).notices.low_blocks?;
        (self.base.uptime() < until).then_some(offer)
    }

    /// By the word of the duty node, if that is another member.
    pub(crate) fn why_sealing_waits(&self, group: &Group) -> Option<String> {
        let (why, until) = self.peers.get(group.duty()).notices.sealing_waits?;
        (self.base.uptime() < until).then_some(why)
    }
}
