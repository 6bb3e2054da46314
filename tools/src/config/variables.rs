//! Reading settings from `GCBLOCK_*` variables.

use std::ffi::OsString;

use super::{BadSetting, Flags, Setting, Settings, checked};

const PREFIX: &str = "GCBLOCK_";

/// An empty variable counts as unset.
pub(super) fn read(
    variables: impl Iterator<Item = (OsString, OsString)>,
    flags: &Flags,
) -> Result<Settings, BadSetting> {
    let mut settings = Settings::new();
    for (variable, value) in variables {
        let Some(variable) = variable.to_str() else { continue };
        let Some(name) = variable.strip_prefix(PREFIX).map(|rest| rest.to_lowercase().replace('_', "-")) else {
            continue;
        };
        let value = value.to_str().map_or_else(|| value.clone(), |text| text.trim().into());
        let wrong = |why| BadSetting { place: variable.to_owned(), why };
        match flags.get(&name) {
            _ if value.is_empty() => {}
            Some(flag) => {
                let values = vec![checked(flag, &value).map_err(wrong)?];
                settings.insert(name, Setting { values, source: variable.to_owned() });
            }
            // Other programs may share the prefix, but a slip such as GCBLOCK_NOPRUNE must not pass unseen.
            None => {
                let is_slip = |long: &&str| strsim::osa_distance(long, &name) <= (long.len() / 4).min(2);
                if let Some(long) = flags.shown_names().find(is_slip) {
                    let meant = long.to_uppercase().replace('-', "_");
                    return Err(wrong(format!("there is no such setting; did you mean {PREFIX}{meant}?")));
                }
            }
        }
    }
    Ok(settings)
}
