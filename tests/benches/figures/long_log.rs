//! Writes an archive as long as mainnet's into a stopped group's data directories, since sealing it would take hours.
//!
//! Everything is genuine: the segments are coded, and the members' own keys sign every seal and every entry.

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;

use bridge_bitcoin::stand_in::StandInChain;
use data_encoding::HEXLOWER;
use grouping::{Attestation, Certificate, Certified, Diligence, Entry, Group, Motion, Seal, SecretKey, Step};
use overlay::{Change, DataDir, Disk as _, HEADER_LEN};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tfr::{BodyBuilder, Codec, Encoded, Extent, FragmentSet, Height, Heights, Record, RecordKind};

/// It starts every value in the table, and every file of headers.
const VERSION: u8 = 1;
const SEGMENTS_A_COMMIT: u32 = 500;

struct Member<'a> {
    path: &'a Path,
    disk: DataDir,
    identity: SecretKey,
    vote_key: SecretKey,
}

fn stored<T: DeserializeOwned>(disk: &DataDir, prefix: &[u8]) -> Vec<T> {
    let mut values = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        if !key.starts_with(prefix) {
            return ControlFlow::Break(());
        }
        values.push(postcard::from_bytes(&value[1..]).expect("the table is in today's format"));
        ControlFlow::Continue(())
    };
    disk.scan(prefix, &mut visit).expect("the table is readable");
    values
}

fn put(letter: u8, name: &[u8], value: &impl Serialize) -> Change {
    Change::Put([&[letter], name].concat(), postcard::to_extend(value, vec![VERSION]).expect("it serializes"))
}

impl<'a> Member<'a> {
    fn open(path: &'a Path) -> Self {
        let (disk, identity) = DataDir::open(path).expect("its sidecar has stopped");
        Self { path, identity, vote_key: SecretKey::from_seed(stored(&disk, b"rvote key")[0]), disk }
    }

    fn write_pack(&self, group: &Group, encoded: &Encoded) {
        let (shape, manifest) = (group.current_shape(), encoded.manifest());
        let held: FragmentSet = shape.assigned(self.identity.id(), shape.layout().variant_of(manifest.id));
        let description = postcard::to_stdvec(&(manifest, shape.layout().code(), held)).expect("it serializes");
        let mut pack = [&b"gcbpack\x01"[..], &(description.len() as u32).to_le_bytes(), &description].concat();
        let mut bitmap = Vec::new();
        for fragment in held.iter() {
            bitmap.resize(usize::from(fragment.0) / 8 + 1, 0);
            bitmap[usize::from(fragment.0) / 8] |= 1 << (fragment.0 % 8);
            pack.extend(encoded.leaves(fragment).iter().flat_map(|leaf| leaf.0));
            pack.extend(encoded.slices(fragment, 0..manifest.rows));
        }
        let name = format!("fragments/{}-{}.pack", manifest.digest(), HEXLOWER.encode(&bitmap));
        fs::write(self.path.join(name), pack).expect("the disk has room");
    }
}

/// Codes a segment, and gives every member its headers and its fragments.
fn archive(members: &[Member], group: &Group, chain: &StandInChain, heights: Heights) -> Encoded {
    let (kind, mut headers) = (RecordKind::Block, vec![VERSION]);
    let mut builder = BodyBuilder::new(Codec::preferred(kind));
    for block in heights.iter().map(|height| chain.block(height)) {
        headers.extend_from_slice(&block[..HEADER_LEN]);
        builder.push(Record::pack(&block, Codec::preferred(kind))).expect("the blocks are small");
    }
    let parent_hash = heights.first().previous().map(|height| chain.hash(height)).unwrap_or_default();
    let extent = Extent { kind, heights, parent_hash, last_hash: chain.hash(heights.last()) };
    let (shape, body) = (group.current_shape(), builder.finish(extent).expect("it has every block"));
    let encoded = Encoded::new(body, shape.id(), shape.layout().code(), 1);

    let name = format!("headers/{:010}-{}.headers", heights.first(), extent.last_hash);
    let first_copy = members[0].path.join(&name);
    fs::write(&first_copy, headers).expect("the disk has room");
    members[1..].iter().for_each(|it| fs::hard_link(&first_copy, it.path.join(&name)).expect("they share a disk"));
    members.iter().for_each(|member| member.write_pack(group, &encoded));
    encoded
}

/// An entry with this seal alone, which is the dearest way to log it.
fn certify(members: &[Member], group: &Group, encoded: &Encoded) -> Certified {
    let (manifest, digest) = (encoded.manifest().clone(), encoded.manifest().digest());
    let attest = |member: &Member| Attestation::for_seal(group, digest, Diligence::Confirmed, &member.identity);
    let motions = vec![Motion::Seal(Box::new(Seal { manifest, attestations: members.iter().map(attest).collect() }))];
    let entry = Entry { height: group.height().next(), parent: group.head(), time: group.time(), motions };
    let digest = entry.digest();
    let precommit = |member: &Member| {
        let voter = member.identity.id();
        (voter, group.vote(voter, 0, Step::Precommit, Some(digest)).sign(&member.vote_key).signature)
    };
    let signatures = members.iter().take(group.quorum().agreement()).map(precommit).collect();
    Certified { entry, certificate: Certificate::Commit { round: 0, signatures } }
}

/// Seals `segments` segments from height 0 on. The members must all vote, and have the same log.
pub(crate) fn write(datadirs: &[&Path], chain: &StandInChain, segments: u32) {
    let members: Vec<_> = datadirs.iter().map(|path| Member::open(path)).collect();
    let mut group = Group::new(&stored(&members[0].disk, b"rgenesis")[0]).expect("its own genesis");
    stored(&members[0].disk, b"e").iter().for_each(|it: &Certified| group.apply(&it.entry).expect("its own log"));
    let (blocks, mut changes) = (group.policy().segment_blocks, vec![Change::Clear(b"n".to_vec())]);
    for segment in 1..=segments {
        let heights = Heights::new(Height((segment - 1) * blocks), Height(segment * blocks - 1));
        let encoded = archive(&members, &group, chain, heights.expect("a segment has blocks"));
        let (certified, id) = (certify(&members, &group, &encoded), encoded.manifest().id);
        group.apply(&certified.entry).expect("the seal is valid");
        changes.extend([put(b'e', &certified.entry.height.0.to_be_bytes(), &certified), put(b'm', &id.0.0, &id)]);
        if segment % SEGMENTS_A_COMMIT == 0 || segment == segments {
            members.iter().for_each(|member| member.disk.commit(changes.clone()).expect("the disk has room"));
            changes.clear();
        }
    }
}
