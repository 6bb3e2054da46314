//! The flag for how this member appears to the others.

use clap::Args;
use overlay::Settings;
use overlay::status::{MemberName, NameError};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "This member")]
pub(crate) struct MemberArgs {
    /// What other members see beside this member's ID; up to 32 characters
    #[arg(long, value_name = "TEXT", value_parser = name)]
    name: Option<MemberName>,
}

fn name(text: &str) -> Result<MemberName, NameError> {
    text.split_whitespace().collect::<Vec<_>>().join(" ").parse()
}

impl MemberArgs {
    pub(crate) fn applied_to(&self, mut settings: Settings) -> Settings {
        settings.name = self.name.as_ref().map(MemberName::to_string);
        settings
    }
}
