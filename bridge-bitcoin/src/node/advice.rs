//! Tells an operator where to change one of the node's settings, so that the change takes effect and stays.

use super::Node;
use super::conf::{Conf, Entry, NETWORK_ONLY, Source, takes_top};
use super::locate::Location;
use crate::network::{MAIN, Network};

impl Node {
    /// The steps that give the node `key=value`, up to its restart.
    pub fn how_to_set(&self, key: &str, value: &str) -> String {
        let Location { conf, network, .. } = &self.0.location;
        let steps = steps(&self.0.location, key, value);
        let is_unbound = ["bind", "whitebind"].iter().all(|key| conf.lines(network, key).is_empty());
        match conf.why_not_listening(network).filter(|_| key == "listen" && is_unbound) {
            // Alone, `listen=1` would show a node that hides behind a proxy.
            Some(cause) => format!(
                "{steps}; {cause} keeps the port closed now, and bind=127.0.0.1 under [{}] keeps it from other machines",
                network.name
            ),
            None => steps,
        }
    }

    /// Each setting of an address for which Core refuses to start, and how to mend it.
    pub fn refused_settings(&self) -> Vec<(String, String)> {
        let Location { conf, network, .. } = &self.0.location;
        let mut refused = Vec::new();
        for key in NETWORK_ONLY.into_iter().filter(|_| **network != MAIN) {
            let has_own = [Source::Settings, Source::Section].iter().any(|&it| conf.last_is_set(network, it, key));
            let last = conf.span(network, Source::Top, key).pop().filter(|it| it.value.is_some() && !has_own);
            refused.extend(last.map(|Entry { path, line, .. }| {
                let cause = format!("Core does not start on {} with {key} outside a section", network.name);
                (cause, format!("in {}, move line {line} under [{}]", path.display(), network.name))
            }));
        }
        let is_off = conf.line(network, "listen").is_some_and(|line| !line.is_on());
        if let Some(key) = ["bind", "whitebind"].into_iter().find(|key| is_off && !conf.lines(network, key).is_empty())
        {
            refused.push((format!("Core does not start with {key} and listen=0"), self.how_to_set("listen", "1")));
        }
        refused
    }
}

fn steps(location: &Location, key: &str, value: &str) -> String {
    let Location { conf, network, conf_path, .. } = location;
    let Some(conf_path) = conf_path else {
        return format!("put {key}={value} in the node's bitcoin.conf, and restart bitcoind");
    };
    let old = conf.deciding(network, key);
    let unless = match &conf.settings_path {
        Some(path) if conf.are_settings_unread => {
            format!("; {} overrides that and cannot be read, so see that it has no {key}", path.display())
        }
        _ => String::new(),
    };
    if let Some(old) = old.filter(|old| old.shown_value() == value) {
        return format!(
            "{}, line {}, has {key}={value} already: take {key} off bitcoind's command line, and restart bitcoind{unless}",
            old.path.display(),
            old.line
        );
    }
    // Core wants a string here, and writes the file itself while it runs.
    let member = format!("\"{key}\": \"{value}\"");
    if let Some(Entry { path, line, .. }) = old.filter(|old| old.is_in_settings()) {
        return format!(
            "stop the node; in {}, which overrides its other files, change the {key} of line {line} to {member}; start it again",
            path.display()
        );
    }
    if let Some(old) = old.filter(|old| can_be_changed(conf, network, old)) {
        let section = if old.has_prefix { format!("{}.", network.name) } else { String::new() };
        let (path, line) = (old.path.display(), old.line);
        return format!("in {path}, change line {line} to {section}{key}={value}, and restart bitcoind{unless}");
    }
    if let Some(name) = name_that_wins(conf, network, key).filter(|_| !conf.is_generated(conf_path)) {
        // Umbrel puts its `includeconf` back unless that comes first.
        let include = conf.span(network, Source::Top, "includeconf").into_iter().rfind(|it| it.path == *conf_path);
        let place = match include.filter(|_| conf.has_generated_file()) {
            Some(include) => format!("right below line {} of", include.line),
            None => "at the top of".to_owned(),
        };
        let why = match old {
            Some(old) if conf.is_generated(&old.path) => "; that wins over the included file, which a program rewrites",
            _ => "",
        };
        return format!("add {name}={value} {place} {}, and restart bitcoind{why}{unless}", conf_path.display());
    }
    match &conf.settings_path {
        Some(path) => format!(
            "stop the node; add {member} to the object in {}, which overrides its other files; start it again",
            path.display()
        ),
        None => format!("put -{key}={value} on bitcoind's command line, which overrides its files, and restart it"),
    }
}

/// With a negation gone, an earlier line of its section would win.
fn can_be_changed(conf: &Conf, network: &Network, old: &Entry) -> bool {
    let source = if old.is_in_section() { Source::Section } else { Source::Top };
    !conf.is_generated(&old.path) && (old.value.is_some() || conf.span(network, source, &old.key).len() == 1)
}

/// How to spell a new first line so that it decides. Core takes the first value, unless a negation follows.
fn name_that_wins(conf: &Conf, network: &Network, key: &str) -> Option<String> {
    let is_negated = |source| conf.span(network, source, key).iter().any(|entry| entry.value.is_none());
    if conf.span(network, Source::Section, key).is_empty() && !is_negated(Source::Top) && takes_top(network, key) {
        return Some(key.to_owned());
    }
    (!is_negated(Source::Section)).then(|| format!("{}.{key}", network.name))
}
