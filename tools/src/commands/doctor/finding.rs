//! What one of the doctor's checks found.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Ok,
    /// The sidecar works, but could do better, or the check could not be made.
    Advice,
    /// The sidecar cannot do its job.
    Problem,
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    check: &'static str,
    pub verdict: Verdict,
    text: String,
    /// What to change, unless the text says so already.
    fix: Option<String>,
}

/// A check, by the name that reports give it.
#[derive(Clone, Copy)]
pub(super) struct Check(pub &'static str);

impl Check {
    fn found(self, verdict: Verdict, text: impl fmt::Display) -> Finding {
        Finding { check: self.0, verdict, text: text.to_string(), fix: None }
    }

    pub(super) fn ok(self, text: impl fmt::Display) -> Finding {
        self.found(Verdict::Ok, text)
    }

    pub(super) fn advice(self, text: impl fmt::Display) -> Finding {
        self.found(Verdict::Advice, text)
    }

    pub(super) fn problem(self, text: impl fmt::Display) -> Finding {
        self.found(Verdict::Problem, text)
    }
}

impl Finding {
    pub(super) fn fix(self, fix: impl Into<String>) -> Self {
        Self { fix: Some(fix.into()), ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The node and peers supply parts of the text, which must not steer the terminal.
        let plain = |text: &str| text.replace(char::is_control, " ");
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Advice => "advice",
            Verdict::Problem => "PROBLEM",
        };
        write!(f, "{verdict:8} {:13} {}", self.check, plain(&self.text))?;
        self.fix.iter().try_for_each(|fix| write!(f, "\n{:22} -> {}", "", plain(fix)))
    }
}
