/// Why a request is not let by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Banned,
    /// A rule of the operator denies it.
    Denied,
    Challenge,
    /// Its budget is spent.
    Busy,
    /// The application has no room for it.
    Shed,
    /// It asked to be let by without solving, and now is.
    Waived,
}

impl Answer {
    pub const ALL: [Self; 6] = [Self::Banned, Self::Denied, Self::Challenge, Self::Busy, Self::Shed, Self::Waived];

    pub fn name(self) -> &'static str {
        match self {
            Self::Banned => "banned",
            Self::Denied => "denied",
            Self::Challenge => "challenge",
            Self::Busy => "busy",
            Self::Shed => "shed",
            Self::Waived => "waived",
        }
    }
}
