//! Evil members. Each runs the honest sidecar, and rewrites its messages with its own keys.

use std::sync::Arc;

use bytes::Bytes;
use grouping::{
    Attestation, Backing, Diligence, Entry, Evidence, LogHeight, Message, Motion, Resolution, Signed, SliceClaim,
    SliceClaims, Step, Vote,
};
use overlay::wire::{self, Beat, Challenge, GroupRequest, Piece, Refusal, Reply, Request, SealRequest, Want};
use tfr::{Digest, FragmentNo, Manifest, merkle};

use super::machine::Machine;
use super::world::World;
use super::{Sabotage, indexes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cheat {
    /// Signs slices that it has changed.
    Lies,
    /// Claims fragments, and serves none.
    Withholds,
    /// Tells members different votes and proposals.
    Equivocates,
    /// Drafts segments with wrong parity.
    Misencodes,
    /// Asks for honest members to be evicted and banned, with forged evidence too.
    Accuses,
    /// As the duty node, seals nothing.
    Shirks,
    /// Sends no votes, proposals or motions of its replica's.
    Abstains,
    OnlyPrevotes,
    /// Claims a longer log than there is.
    Inflates,
    /// Has cheated, and does so no more.
    LiesLow,
}

pub(super) const LIES_TOLD: &str = "signed lies";

impl Cheat {
    pub(super) const ALL: [(Self, &str); 6] = [
        (Self::Lies, "cheats: lying"),
        (Self::Withholds, "cheats: withholding"),
        (Self::Equivocates, "cheats: equivocating"),
        (Self::Misencodes, "cheats: misencoding"),
        (Self::Accuses, "cheats: accusing falsely"),
        (Self::Shirks, "cheats: shirking duty"),
    ];
}

/// What a misencoder puts in every slice of the last fragment.
fn junk_slice(manifest: &Manifest) -> Vec<u8> {
    vec![0xa5; manifest.slice_size as usize]
}

fn junk_leaves(manifest: &Manifest) -> Vec<Digest> {
    vec![merkle::leaf(&junk_slice(manifest)); manifest.rows as usize]
}

impl World {
    /// The versions of a request that really go out. The first is the one whose reply is awaited.
    pub(super) fn on_request(&self, from: &Machine, to: &Machine, bytes: Bytes) -> Vec<Bytes> {
        let Some((cheat, Request::InGroup { group, height, mut request })) =
            from.cheat().and_then(|cheat| Some((cheat, wire::decode(&bytes)?)))
        else {
            return vec![bytes];
        };
        let encode = |request| wire::encode(&Request::InGroup { group, height, request });
        match (cheat, &mut request) {
            (Cheat::Shirks, GroupRequest::Seal(_) | GroupRequest::Attest { .. } | GroupRequest::Draft(_)) => {
                return Vec::new();
            }
            (Cheat::Abstains, GroupRequest::Log(_)) => return Vec::new(),
            (Cheat::OnlyPrevotes, GroupRequest::Log(messages)) => {
                messages.retain(|message| matches!(&**message, Message::Vote(it) if it.vote.step == Step::Prevote));
            }
            (Cheat::Inflates, GroupRequest::BeatWith(beat, _)) if self.percent(80) => beat.height = LogHeight(u64::MAX),
            (Cheat::Equivocates, GroupRequest::Log(messages)) if self.percent(50) => {
                *messages = messages.iter().map(|message| contradict(from, message)).collect();
                return [encode(request)].into_iter().chain(self.percent(30).then_some(bytes)).collect();
            }
            (Cheat::Misencodes, GroupRequest::Seal(SealRequest::Offer { manifest, author }))
                if author.member == from.id =>
            {
                (*manifest, *author) = self.forge(from, manifest, *author);
            }
            (Cheat::Misencodes, GroupRequest::Seal(SealRequest::Assign { draft, .. } | SealRequest::Poll(draft))) => {
                let forgeries = &self.ledger.lock().forgeries;
                *draft = forgeries.iter().find(|(_, it)| it.digest() == *draft).map_or(*draft, |(forged, _)| *forged);
            }
            (Cheat::Accuses, GroupRequest::BeatWith(beat, _)) => {
                self.slander(from, beat);
                let frame_ups = self.frame_ups(from, to).map(|motion| Arc::new(Message::Motion(Arc::new(motion))));
                return vec![encode(request), encode(GroupRequest::Log(frame_ups.collect()))];
            }
            _ => {}
        }
        vec![encode(request)]
    }

    /// A misencoder's sidecar knows its draft only by the true digest.
    pub(super) fn on_arrival(&self, to: &Machine, bytes: &Bytes) -> Bytes {
        if to.cheat() == Some(Cheat::Misencodes)
            && let Some(mut request) = wire::decode(bytes)
            && let Request::InGroup { request: GroupRequest::Slices { manifest, .. }, .. } = &mut request
            && let Some(true_one) = self.ledger.lock().forgeries.get(manifest)
        {
            *manifest = true_one.digest();
            return wire::encode(&request);
        }
        bytes.clone()
    }

    /// `None` is silence.
    pub(super) fn on_reply(&self, from: &Machine, to: &Machine, request: &Bytes, bytes: Bytes) -> Option<Bytes> {
        let bytes = indexes::tamper(self, from, request, bytes);
        let is_careless = self.sabotage == Some(Sabotage::UnprovenSlices) && from.disk.lock().has_rot();
        let Some(cheat) = from.cheat().or(is_careless.then_some(Cheat::Lies)) else { return Some(bytes) };
        let (Some(Request::InGroup { request, .. }), Some(mut reply)) = (wire::decode(request), wire::decode(&bytes))
        else {
            return Some(bytes);
        };
        match (cheat, request, &mut reply) {
            (Cheat::Withholds, GroupRequest::Slices { .. }, _) if self.percent(10) => return None,
            (Cheat::Withholds, GroupRequest::Slices { .. }, _) => reply = Reply::Refused(Refusal::Missing),
            (Cheat::Lies, GroupRequest::Slices { manifest, wants, .. }, Reply::Slices { pieces, signature }) => {
                for piece in pieces.iter_mut().flatten() {
                    piece.slices = piece.slices.iter().map(|byte| !byte).collect();
                }
                if let Some(manifest) = self.ledger.lock().manifests.get(&manifest) {
                    let claims =
                        pieces.iter().zip(&wants).filter_map(|(piece, want)| piece.as_ref()?.claim(manifest, want));
                    pieces.iter().flatten().take(1).for_each(|_| self.count(LIES_TOLD));
                    *signature = from.identity.sign(&SliceClaims(claims.collect()));
                }
            }
            (Cheat::Misencodes, _, Reply::Drafted(manifest, author)) => {
                (*manifest, *author) = self.forge(from, manifest, *author);
            }
            (Cheat::Misencodes, GroupRequest::Slices { manifest, wants, .. }, Reply::Slices { pieces, .. }) => {
                let true_one = self.ledger.lock().forgeries.get(&manifest).cloned();
                true_one.iter().for_each(|true_one| self.serve_junk(to, true_one, &wants, pieces));
            }
            (Cheat::Inflates, _, Reply::BeatWith(beat, _)) => beat.height = LogHeight(u64::MAX),
            (Cheat::Accuses, _, Reply::BeatWith(beat, _)) => self.slander(from, beat),
            _ => {}
        }
        Some(wire::encode(&reply))
    }

    /// A code without parity cannot be misencoded.
    fn forge(&self, forger: &Machine, manifest: &Arc<Manifest>, author: Attestation) -> (Arc<Manifest>, Attestation) {
        let group = self.agreed();
        let code = group.shape(manifest.layout).map(|shape| shape.layout().code());
        if author.diligence < Diligence::Checked || code.is_none_or(|code| code.fragments() == code.data_fragments()) {
            return (manifest.clone(), author);
        }
        let mut forged = Manifest::clone(manifest);
        forged.roots.pop();
        forged.roots.push(merkle::root(&junk_leaves(manifest)));
        self.ledger.lock().forgeries.insert(forged.digest(), manifest.clone());
        let author = Attestation::new(group.id(), forged.digest(), author.diligence, &forger.identity);
        (Arc::new(forged), author)
    }

    fn serve_junk(&self, to: &Machine, manifest: &Manifest, wants: &[Want], pieces: &mut [Option<Piece>]) {
        let last = FragmentNo(manifest.roots.len() as u16 - 1);
        for (want, piece) in wants.iter().zip(pieces).filter(|(want, piece)| want.fragment == last && piece.is_some()) {
            let slices = junk_slice(manifest).repeat(want.rows.len()).into();
            *piece = Some(Piece { slices, proof: merkle::prove(&junk_leaves(manifest), want.rows.clone()) });
            // A member that holds no such fragment asks for it only to build its evidence.
            let is_its_own = self
                .agreed()
                .shape(manifest.layout)
                .is_some_and(|shape| shape.assigned(to.id, shape.layout().variant_of(manifest.id)).contains(last));
            let arrives = self.weather.lock().loss == 0 && self.weather.lock().cut_off.is_empty();
            if !is_its_own && arrives && to.cheat().is_none() {
                self.ledger.lock().is_proof_in_reply = true;
            }
        }
    }

    fn slander(&self, accuser: &Machine, beat: &mut Beat) {
        let (group, Some(news)) = (self.agreed(), &mut beat.news) else { return };
        let news = Arc::make_mut(news);
        for (member, record) in group.members().filter(|(id, _)| *id != accuser.id).take(3) {
            let admitted = record.admitted;
            for resolution in [Resolution::Ban { member, admitted }, Resolution::Evict { member, admitted }] {
                let backing = Backing::new(&group, resolution.digest(), &accuser.identity);
                news.endorsements.push((resolution, backing));
            }
            let manifest = group.catalog().iter().next().map(|segment| segment.coding.manifest).unwrap_or_default();
            news.suspects.push((member, Challenge { manifest, fragment: FragmentNo(0), row: u32::MAX }));
        }
    }

    /// Motions against `victim`: one with a single backer many times over, and one with evidence that it never signed.
    fn frame_ups(&self, accuser: &Machine, victim: &Machine) -> impl Iterator<Item = Motion> {
        let group = self.agreed();
        let target = group.members().find(|(id, member)| ![accuser.id, victim.id].contains(id) && member.votes);
        let motions = target.filter(|_| self.percent(10)).map(|(member, record)| {
            let resolution = Resolution::Ban { member, admitted: record.admitted };
            let backers = vec![Backing::new(&group, resolution.digest(), &accuser.identity); group.voters().count()];
            let claim = SliceClaim { root: Digest::default(), rows: 1, first_row: 0, leaves: vec![], proof: vec![] };
            let claims = Signed { signer: member, ..Signed::new(SliceClaims(vec![claim]), &accuser.identity) };
            [
                Motion::Resolve { resolution: Box::new(resolution), backers },
                Motion::Convict(Box::new(Evidence::BadSlice(claims))),
            ]
        });
        motions.into_iter().flatten()
    }
}

fn contradict(voter: &Machine, message: &Arc<Message>) -> Arc<Message> {
    let Some(key) = voter.vote_key() else { return message.clone() };
    Arc::new(match &**message {
        Message::Vote(signed) => {
            let entry = signed.vote.entry.xor(Some(Digest([7; 32])));
            Message::Vote(Vote { entry, ..signed.vote }.sign(&key))
        }
        Message::Proposal(signed, entry) => {
            let entry = Entry { time: entry.time.plus(std::time::Duration::from_millis(1)), ..Entry::clone(entry) };
            Message::Proposal(Vote { entry: Some(entry.digest()), ..signed.vote }.sign(&key), Arc::new(entry))
        }
        _ => return message.clone(),
    })
}
