//! Turns a run's buckets into its file: the body in pieces, and then the footer.

use std::iter::Fuse;

use super::RunHead;
use super::footer::{BadRun, FooterBuilder, PIECE_LEN};

pub struct Framer<B> {
    head: RunHead,
    buckets: Fuse<B>,
    /// The start of the next piece.
    body: Vec<u8>,
    /// `None` once the run has ended.
    footer: Option<FooterBuilder>,
}

impl<B: Iterator<Item = Result<Vec<u8>, E>>, E: From<BadRun>> Framer<B> {
    pub fn new(head: RunHead, buckets: B) -> Self {
        Self { head, buckets: buckets.fuse(), body: Vec::new(), footer: Some(FooterBuilder::default()) }
    }

    /// Empty after the last.
    fn next_piece(&mut self, footer: &mut FooterBuilder) -> Result<Vec<u8>, E> {
        while self.body.len() < PIECE_LEN
            && let Some(bucket) = self.buckets.next().transpose()?
        {
            footer.add_bucket(&bucket)?;
            self.body.extend(bucket);
        }
        Ok(self.body.drain(..self.body.len().min(PIECE_LEN)).collect())
    }
}

impl<B: Iterator<Item = Result<Vec<u8>, E>>, E: From<BadRun>> Iterator for Framer<B> {
    type Item = Result<Vec<u8>, E>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut footer = self.footer.take()?;
        Some(self.next_piece(&mut footer).map(|piece| {
            if piece.is_empty() {
                return footer.finish(&self.head);
            }
            footer.add_piece(&piece);
            self.footer = Some(footer);
            piece
        }))
    }
}
