//! Which of the read-only routes a request means.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Page,
    Style,
    Script,
    Icon,
    Metrics,
    Health,
}

impl Route {
    /// The page links to its parts as `?page.css`. Unlike `page.css`, that still leads here when a proxy shows the page
    /// at a path with no final slash.
    pub(super) fn named(name: &str, query: Option<&str>) -> Option<Self> {
        match (name, query.unwrap_or_default()) {
            ("page.css", _) | ("", "page.css") => Some(Self::Style),
            ("page.js", _) | ("", "page.js") => Some(Self::Script),
            ("icon.svg", _) | ("", "icon.svg") => Some(Self::Icon),
            ("metrics", _) => Some(Self::Metrics),
            ("healthz", _) => Some(Self::Health),
            ("", _) => Some(Self::Page),
            _ => None,
        }
    }

    /// For a proxy that passes its prefix on. The prefix alone is the page.
    pub(super) fn under_any_prefix(path: &str, query: Option<&str>) -> Option<Self> {
        if path.split('/').any(|part| part == "v1") {
            return None;
        }
        let last = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        // A monitor that is set to /health must not get the page, which is always 200.
        let is_slip = last.starts_with("health") || last.starts_with("metric");
        let is_file = last.contains('.') && !path.ends_with('/');
        Self::named(last, query).or_else(|| Self::named("", query).filter(|_| !is_slip && !is_file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_route_is_found_under_any_prefix_and_the_control_api_under_none() {
        for prefix in ["", "/gcblock", "/apps/node.local/gcblock", "/"] {
            let route = |rest: &str, query| Route::under_any_prefix(&format!("{prefix}{rest}"), query);
            assert_eq!([route("", None), route("/", None), route("/", Some("tab=1"))], [Some(Route::Page); 3]);
            let styles = [route("", Some("page.css")), route("/", Some("page.css")), route("/page.css", None)];
            assert_eq!(styles, [Some(Route::Style); 3]);
            assert_eq!([route("/healthz", None), route("/healthz/", None)], [Some(Route::Health); 2]);
            assert_eq!(route("/metrics", Some("page.js")), Some(Route::Metrics));
            for unknown in ["/v1/status", "/v1/", "/v1/metrics", "/health", "/favicon.ico"] {
                assert_eq!(route(unknown, None), None, "{prefix}{unknown}");
            }
        }
    }
}
