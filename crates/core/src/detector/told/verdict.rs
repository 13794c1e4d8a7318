use serde::{Deserialize, Serialize};

/// What is believed of a load. A later one is graver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// People explain it.
    Crowd,
    /// It is heavy and unlike the calm traffic, but honest clients could send the same lines.
    Doubt,
    /// No person or honest app sends this.
    Attack,
}
