use anyhow::Result;

use super::Store;
use crate::render::rate_limit::RateLimits;

/// The suspects and rules in force.
pub fn rate_limits(store: &Store) -> Result<RateLimits> {
    let suspects = store.suspects(0, u32::MAX)?.into_iter().map(|suspect| suspect.client).collect();
    let usual_rate = store.incidents(1, 0)?.pop().and_then(|latest| latest.usual_rate);
    let exemptions = store.exemptions()?;
    Ok(RateLimits::new(suspects, usual_rate, store.rules()?, &exemptions).with_own(store.own_rules()?, &exemptions))
}
