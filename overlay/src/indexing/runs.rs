//! Writing a run, from blocks or from smaller runs, and putting it to use.

use std::sync::Arc;

use bytes::Bytes;
use tfr::Heights;
use tfr::index::{Form, Framer, IndexKind, Posting, RunHead, RunWriter};

use super::upkeep::{check_run, drop_superseded};
use crate::context::Context;
use crate::index::{Coverage, IndexError, IndexedBlock, Provenance, Run};
use crate::ports::Link;

/// Makes runs for the chain of one coverage.
pub(super) struct RunMaker<'a> {
    pub(super) context: &'a Context,
    pub(super) coverage: &'a Coverage,
}

impl RunMaker<'_> {
    fn head(&self, kind: IndexKind, tile: Heights, link: Link, postings: u32) -> RunHead {
        let form = self.coverage.tiling.form_of(kind, tile).expect("runs are made for tiles");
        RunHead { kind, form, heights: tile, parent_hash: link.parent, last_hash: link.hash, postings }
    }

    pub(super) async fn of_keys(
        &self,
        kind: IndexKind,
        leaf: Heights,
        blocks: Vec<Arc<IndexedBlock>>,
    ) -> Result<(), IndexError> {
        let (lowest, highest) = blocks.first().zip(blocks.last()).ok_or(IndexError::ChainMoved)?;
        let postings = blocks.iter().map(|block| block.postings(kind).count() as u32).sum();
        let head = self.head(kind, leaf, Link { parent: lowest.link.parent, hash: highest.link.hash }, postings);
        let scan = move |visit: &mut dyn FnMut(Posting)| {
            blocks.iter().flat_map(|block| block.postings(kind)).for_each(visit);
            Ok(())
        };
        self.write(head, Provenance::Proven, RunWriter::file(head, scan)).await
    }

    /// `link` has the hash of the leaf's last block, and the parent of its first.
    pub(super) async fn of_filters(
        &self,
        leaf: Heights,
        link: Link,
        (filters, provenance): (Vec<Bytes>, Provenance),
    ) -> Result<(), IndexError> {
        let head = self.head(IndexKind::Filters, leaf, link, 0);
        let hashes = filters.iter().flat_map(|filter| self.context.chain.filter_hash(filter).0).collect();
        let buckets = [hashes].into_iter().chain(filters.into_iter().map(Vec::from));
        self.write(head, provenance, Framer::new(head, buckets.map(Ok))).await
    }

    pub(super) async fn merge(&self, tile: Heights, children: Vec<Arc<Run>>) -> Result<(), IndexError> {
        let heads: Vec<_> = children.iter().map(|run| *run.head()).collect();
        // The follower drops the one that a reorganisation has undone.
        let links_up = heads.windows(2).all(|pair| pair[0].last_hash == pair[1].parent_hash);
        let (lowest, highest) = heads.first().zip(heads.last()).filter(|_| links_up).ok_or(IndexError::ChainMoved)?;
        let postings = heads.iter().fold(0_u32, |sum, head| sum.saturating_add(head.postings));
        let head = self.head(lowest.kind, tile, Link { parent: lowest.parent_hash, hash: highest.last_hash }, postings);
        let provenance = children.iter().map(|run| run.provenance).max().unwrap_or(Provenance::Trusted);
        self.context.index.folder.demand_room(children.iter().map(|run| run.footer.file_len()).sum())?;
        let read = children.clone();
        let outcome = if head.form == Form::Filters {
            self.write(head, provenance, Framer::new(head, joined_filters(read))).await
        } else {
            let scan = move |visit: &mut dyn FnMut(Posting)| read.iter().try_for_each(|run| run.visit(visit));
            self.write(head, provenance, RunWriter::file(head, scan)).await
        };
        if matches!(outcome, Err(IndexError::Damaged(_))) {
            self.give_up_culprits(children).await?;
        }
        outcome
    }

    async fn give_up_culprits(&self, mut children: Vec<Arc<Run>>) -> Result<(), IndexError> {
        let mut is_explained = false;
        for child in &children {
            is_explained |= check_run(self.context, child).await?;
        }
        // Only a run that was taken on trust can be wrong although it has all its bytes.
        children.retain(|run| !is_explained && run.provenance == Provenance::Trusted);
        self.context.with_index(move |index| children.iter().for_each(|run| _ = index.forget(run))).await;
        Ok(())
    }

    async fn write(
        &self,
        head: RunHead,
        provenance: Provenance,
        file: impl Iterator<Item = Result<Vec<u8>, IndexError>> + Send + 'static,
    ) -> Result<(), IndexError> {
        let chain = self.coverage.chain.clone();
        let run = self.context.with_index(move |index| index.folder.write(&chain, &head, provenance, file)).await?;
        self.put_to_use(run).await;
        Ok(())
    }

    pub(super) async fn put_to_use(&self, run: Arc<Run>) {
        self.context.index.update(|coverage| {
            if coverage.chain == self.coverage.chain {
                coverage.add(run);
            }
        });
        drop_superseded(self.context).await;
    }
}

/// All the runs' hashes as one bucket, and then all their filters.
fn joined_filters(runs: Vec<Arc<Run>>) -> impl Iterator<Item = Result<Vec<u8>, IndexError>> + Send {
    let hashed = runs.clone();
    let hashes = move || hashed.iter().map(|run| run.bucket(0)).collect::<Result<Vec<_>, _>>().map(|all| all.concat());
    let filters = runs.into_iter().flat_map(|run| (1..run.footer.buckets()).map(move |bucket| run.bucket(bucket)));
    std::iter::once_with(hashes).chain(filters)
}
