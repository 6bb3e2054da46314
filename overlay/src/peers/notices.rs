//! What members say beside their heartbeats, which cannot gain fields.

use std::time::Duration;

use grouping::{Group, MemberId};

use super::Peers;
use crate::wire::{LowOffer, Notice, plain};

/// A member's latest notices, each with the uptime at which it lapses.
#[derive(Clone, Debug, Default)]
pub(super) struct Notices {
    low_blocks: Option<(LowOffer, Duration)>,
    sealing_waits: Option<(String, Duration)>,
}

impl Peers {
    pub(crate) fn take_notice(&self, from: MemberId, notice: Notice) {
        let until = self.context.uptime() + self.view.timing().silence();
        self.update(from, |peer| match notice {
            Notice::LowBlocks(offer) => peer.notices.low_blocks = Some((offer, until)),
            Notice::SealingWaits(why) => peer.notices.sealing_waits = why.map(|why| (plain(&why), until)),
        });
        self.context.changed.raise();
    }

    pub(crate) fn low_blocks_of(&self, member: MemberId) -> Option<LowOffer> {
        let (offer, until) = self.get(member).notices.low_blocks?;
        (self.context.uptime() < until).then_some(offer)
    }

    /// By the word of the duty node, if that is another member.
    pub(crate) fn why_sealing_waits(&self, group: &Group) -> Option<String> {
        let (why, until) = self.get(group.duty()).notices.sealing_waits?;
        (self.context.uptime() < until).then_some(why)
    }
}
