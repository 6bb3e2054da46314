//! The small numbers that name heights, seats, fragments and layouts.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(
    /// A block's place in the chain. The first block has height 0.
    Height(u32)
);
number!(
    /// A place in a layout's table, from 0.
    Seat(u16)
);
number!(
    /// A column of a segment, from 0. The first k are the data itself.
    FragmentNo(u16)
);
number!(
    /// Which of a group's layouts, in the order that the group adopted them.
    LayoutId(u32)
);
number!(
    /// Which of a layout's tables a segment uses. Most layouts have one.
    Variant(u8)
);

impl Height {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// Where a member sits. Level 0 fills every seat once; further members repeat the seats on deeper levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    pub level: u16,
    pub seat: Seat,
}

/// A run of heights that includes both ends and is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(Height, Height)", into = "(Height, Height)")]
pub struct Heights {
    first: Height,
    last: Height,
}

impl Heights {
    /// `None` if `last` is below `first`.
    pub fn new(first: Height, last: Height) -> Option<Self> {
        (first <= last).then_some(Self { first, last })
    }

    pub fn single(height: Height) -> Self {
        Self { first: height, last: height }
    }

    pub fn first(self) -> Height {
        self.first
    }

    pub fn last(self) -> Height {
        self.last
    }

    pub fn count(self) -> u64 {
        u64::from(self.last.0 - self.first.0) + 1
    }

    pub fn contains(self, height: Height) -> bool {
        (self.first..=self.last).contains(&height)
    }

    /// The heights in both runs.
    pub fn overlap(self, other: Self) -> Option<Self> {
        Self::new(self.first.max(other.first), self.last.min(other.last))
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Height> + Send + use<> {
        (self.first.0..=self.last.0).map(Height)
    }
}

impl TryFrom<(Height, Height)> for Heights {
    type Error = &'static str;

    fn try_from((first, last): (Height, Height)) -> Result<Self, Self::Error> {
        Self::new(first, last).ok_or("a run of heights ends before it starts")
    }
}

impl From<Heights> for (Height, Height) {
    fn from(heights: Heights) -> Self {
        (heights.first, heights.last)
    }
}

impl fmt::Display for Heights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.first, self.last)
    }
}

/// What a segment's records are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum RecordKind {
    /// One block a record.
    Block,
    /// The outputs that one block spends, a record.
    Spent,
    /// A piece of a member's file. Its heights number the pieces.
    File,
}

impl fmt::Display for RecordKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Block => "blocks",
            Self::Spent => "spent outputs",
            Self::File => "file pieces",
        })
    }
}
