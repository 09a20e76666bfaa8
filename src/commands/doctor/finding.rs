//! The outcome of one check.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// Nothing was named to check.
    Skip,
    /// Something is missing that only some set-ups need.
    Warn,
    /// What was named would not work, or would not be durable.
    Fail,
}

#[derive(Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub found: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(found: impl Into<String>) -> Finding {
        Finding { verdict: Verdict::Ok, found: found.into(), remedy: None }
    }

    pub fn skip(found: impl Into<String>, remedy: &str) -> Finding {
        Finding { verdict: Verdict::Skip, found: found.into(), remedy: Some(remedy.into()) }
    }

    /// Something is missing. That is a failure if it is `needed`, and otherwise a warning.
    pub fn lacks(needed: bool, found: impl Into<String>, remedy: impl Into<String>) -> Finding {
        let verdict = if needed { Verdict::Fail } else { Verdict::Warn };
        Finding { verdict, found: found.into(), remedy: Some(remedy.into()) }
    }
}
