//! What the heading of a column says that it holds.

/// The plainest come first.
const FROM_WORDS: [&str; 8] = ["from", "source", "src", "origin", "sender", "client", "probe", "prb"];
const TO_WORDS: [&str; 8] = ["to", "destination", "dest", "dst", "target", "receiver", "server", "anchor"];
/// The surest to tell hosts apart come first.
const HOST_WORDS: [&str; 14] = [
    "host", "hostname", "node", "peer", "id", "ip", "addr", "address", "name", "site", "city", "location", "zone",
    "region",
];
const DELAY_WORDS: [&str; 7] = ["rtt", "rtts", "latency", "delay", "ping", "roundtrip", "trip"];
const UNIT_WORDS: [&str; 9] = ["ms", "msec", "millis", "milliseconds", "us", "µs", "usec", "sec", "seconds"];
const LENGTH_WORDS: [&str; 2] = ["distance", "hops"];
const MEAN_WORDS: [&str; 3] = ["avg", "average", "mean"];
const MEDIAN_WORDS: [&str; 3] = ["median", "med", "50"];
const EXTREME_WORDS: [&str; 10] = ["min", "minimum", "best", "max", "maximum", "worst", "last", "90", "95", "99"];
/// Figures that stand beside a distance, and are none.
const OTHER_FIGURES: [&str; 32] = [
    "loss",
    "lost",
    "jitter",
    "mdev",
    "stddev",
    "stdev",
    "std",
    "dev",
    "sd",
    "variance",
    "count",
    "samples",
    "sent",
    "received",
    "rcvd",
    "timestamp",
    "date",
    "ttl",
    "size",
    "bytes",
    "id",
    "index",
    "seq",
    "port",
    "lat",
    "lon",
    "lng",
    "latitude",
    "longitude",
    "asn",
    "year",
    "rank",
];
const SUM_WORDS: [&str; 3] = ["total", "totals", "sum"];
const NOTE_WORDS: [&str; 7] = ["note", "notes", "comment", "comments", "remark", "remarks", "no"];

/// In lower case. `avgRTT_p50` is avg, rtt, p and 50.
fn words(heading: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::<String>::new(), ' ');
    for c in heading.chars() {
        let goes_on = previous.is_alphanumeric()
            && previous.is_numeric() == c.is_numeric()
            && !(previous.is_lowercase() && c.is_uppercase());
        match words.last_mut() {
            _ if !c.is_alphanumeric() => {}
            Some(word) if goes_on => word.extend(c.to_lowercase()),
            _ => words.push(c.to_lowercase().collect()),
        }
        previous = c;
    }
    words
}

fn place(word: &str, list: &[&str]) -> Option<usize> {
    list.iter().position(|known| *known == word)
}

fn has(words: &[String], list: &[&str]) -> bool {
    words.iter().any(|word| list.contains(&word.as_str()))
}

/// The columns of the two hosts, if the headings name both: `from` and `to`, `src_ip` and `dst_ip`, `host1` and `host2`.
pub(super) fn host_columns(headings: &[impl AsRef<str>]) -> Option<[usize; 2]> {
    let headings: Vec<_> = headings.iter().map(|heading| words(heading.as_ref())).collect();
    let best = |ends: &[&str], marks: [&str; 2]| {
        let rank = |words: &[String]| match words {
            [end] => Some((place(end, ends)?, 0)),
            [host, mark] if marks.contains(&mark.as_str()) => Some((ends.len(), place(host, &HOST_WORDS)?)),
            [end, host, rest @ ..] if rest.iter().all(|word| HOST_WORDS.contains(&word.as_str())) => {
                Some((place(end, ends)?, 1 + place(host, &HOST_WORDS)?))
            }
            _ => None,
        };
        headings.iter().enumerate().filter_map(|(index, words)| Some((rank(words)?, index))).min().map(|best| best.1)
    };
    Some([best(&FROM_WORDS, ["1", "a"])?, best(&TO_WORDS, ["2", "b"])?])
}

/// How well a column stands for the typical delay; lower is better. `None` if it is not called a distance.
pub(super) fn distance_rank(heading: &str) -> Option<(u8, u8)> {
    let words = words(heading);
    let statistics = [&MEAN_WORDS[..], &MEDIAN_WORDS, &EXTREME_WORDS];
    let is_filler = |word: &str| UNIT_WORDS.contains(&word) || ["p", "time"].contains(&word);
    let is_bare_statistic = statistics.iter().any(|list| has(&words, list))
        && words.iter().all(|word| is_filler(word) || statistics.iter().any(|list| list.contains(&word.as_str())));
    let quantities =
        [has(&words, &DELAY_WORDS) || is_bare_statistic, has(&words, &UNIT_WORDS), has(&words, &LENGTH_WORDS)];
    let quantity = quantities.iter().position(|&is_it| is_it).filter(|_| !has(&words, &OTHER_FIGURES))?;
    let statistic = match statistics.iter().position(|list| has(&words, list)) {
        Some(0) => 0,
        Some(1) => 1,
        None => 2,
        Some(_) => 3,
    };
    Some((quantity as u8, statistic))
}

/// Whether it names a figure that is no distance, such as loss or jitter.
pub(super) fn is_other_figure(heading: &str) -> bool {
    has(&words(heading), &OTHER_FIGURES)
}

/// Whether, in a table, it names a note or a summary of the row, and so no host.
pub(super) fn is_no_host(heading: &str, previous: &str) -> bool {
    // These also name places and machines.
    if ["lon", "sd", "dev", "med"].contains(&heading.to_lowercase().as_str()) {
        return previous.eq_ignore_ascii_case("lat");
    }
    let lists = [&MEAN_WORDS[..], &MEDIAN_WORDS[..2], &EXTREME_WORDS[..7], &OTHER_FIGURES, &SUM_WORDS, &NOTE_WORDS];
    let is_known = |word: &str| {
        word == "grand" || lists.iter().chain(&[&DELAY_WORDS[..], &UNIT_WORDS]).any(|list| list.contains(&word))
    };
    // What pandas calls a column without a heading.
    heading.starts_with("Unnamed: ") || words(heading).iter().all(|word| is_known(word))
}
