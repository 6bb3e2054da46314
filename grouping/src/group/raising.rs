//! Moving the group to a higher format level.

use super::fold::ensure;
use super::{Group, Objection};
use crate::{FORMAT_LEVEL, Feature, Member, MemberId, Motion, Resolution, Standing};

impl Motion {
    /// The format level that it takes the group to, if it does.
    pub fn raises_to(&self) -> Option<u16> {
        match self {
            Self::RaiseFormat(level) => Some(*level),
            Self::Resolve { resolution, .. } => match **resolution {
                Resolution::Raise(level) => Some(level),
                _ => None,
            },
            _ => None,
        }
    }
}

/// What keeps a group from a higher format level.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holdups {
    /// Present members that do not know the level. Nothing raises it while they have their seats.
    pub present: Vec<MemberId>,
    /// Those who may yet return with a version that would stop at the raise without a word, and go on saying "safe".
    pub absent: Vec<MemberId>,
    /// The founder chose a lower level than it knew.
    pub is_held: bool,
}

impl Holdups {
    pub fn of(group: &Group, level: u16) -> Self {
        let would_freeze = |it: &Member| {
            let may_return = matches!(it.standing, Standing::Evicted | Standing::Banned { until: Some(_), .. });
            may_return && it.profile.format_level < Feature::UpgradeWarnings.level()
        };
        // The authority has gone ahead without such members once, and is not asked again.
        let is_first_raise = !group.rules().has(Feature::UpgradeWarnings);
        let present = group.members().filter(|(_, it)| it.standing.is_present() && it.profile.format_level < level);
        let absent = group.members().filter(|(_, member)| is_first_raise && would_freeze(member));
        Self {
            present: present.map(|(id, _)| id).collect(),
            absent: absent.map(|(id, _)| id).collect(),
            is_held: group.is_level_held,
        }
    }

    /// Whether the raise takes the authority's word.
    pub fn need_authority(&self) -> bool {
        self.is_held || !self.absent.is_empty()
    }
}

/// The raise that any voter may propose.
pub(super) fn raise_unasked(group: &mut Group, level: u16) -> Result<(), Objection> {
    ensure(level <= FORMAT_LEVEL, Objection::FormatLevel(level))?;
    ensure(!Holdups::of(group, level).need_authority(), Objection::Stale)?;
    raise(group, level)
}

pub(super) fn raise(group: &mut Group, level: u16) -> Result<(), Objection> {
    ensure(level > group.format_level, Objection::Stale)?;
    ensure(level <= FORMAT_LEVEL, Objection::FormatLevel(level))?;
    if let Some(&member) = Holdups::of(group, level).present.first() {
        return Err(Objection::NotUpgraded { member, level });
    }
    group.format_level = level;
    group.is_level_held = false;
    group.fill_vacancies();
    Ok(())
}
