//! Which heights share a run. All members cut the chain alike, so that their runs can be compared.

use super::{Form, IndexKind};
use crate::{Height, Heights};

/// The bounds on how deep a run's last block must be. A reorganisation that reaches a run costs its rebuilding.
const LEAST_DEPTH: u32 = 6;
const MOST_DEPTH: u32 = 288;

/// The sizes of tiles, in blocks. Each tile starts at a multiple of its size, and 2 or more make one of the next size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tiling {
    sizes: [u32; 3],
}

impl Tiling {
    /// For a chain of a million blocks or so.
    pub const LONG_CHAIN: Self = Self { sizes: [32, 512, 8192] };
    /// For a test chain, which has every size within a few hundred blocks.
    pub const SHORT_CHAIN: Self = Self { sizes: [4, 32, 128] };

    /// The smallest tile that holds `height`.
    pub fn leaf_at(self, height: Height) -> Heights {
        tile_at(height, self.sizes[0])
    }

    /// `None` unless `heights` are a tile.
    pub fn form_of(self, kind: IndexKind, heights: Heights) -> Option<Form> {
        let size = self.sizes.into_iter().find(|&size| tile_at(heights.first(), size) == heights)?;
        Some(match kind {
            IndexKind::Filters => Form::Filters,
            _ if size == self.sizes[2] => Form::Short,
            _ => Form::Long,
        })
    }

    /// The tile of the next size that holds `tile`.
    pub fn parent(self, tile: Heights) -> Option<Heights> {
        self.sizes.into_iter().find(|&size| u64::from(size) > tile.count()).map(|size| tile_at(tile.first(), size))
    }

    /// Whether `tile` lies deep enough below `tip` for its run to be made.
    pub fn is_closed(self, tile: Heights, tip: Height) -> bool {
        let depth = (tile.count() / 4).clamp(LEAST_DEPTH.into(), MOST_DEPTH.into());
        u64::from(tile.last().0) + depth <= u64::from(tip.0)
    }

    /// The lowest height that is in no closed tile.
    pub fn first_open(self, tip: Height) -> Height {
        let mut leaf = self.leaf_at(tip);
        while let Some(below) = leaf.first().previous().map(|last| self.leaf_at(last))
            && !self.is_closed(below, tip)
        {
            leaf = below;
        }
        leaf.first()
    }
}

fn tile_at(height: Height, size: u32) -> Heights {
    let first = height.0 - height.0 % size;
    Heights::new(Height(first), Height(first + (size - 1))).expect("a size is not zero")
}
