//! Has the dashboard offer a preset, when the requests show that the site runs its application.

use std::sync::Arc;

use crate::feed::Input;
use crate::policy::KnownApplication;
use crate::state::Service;
use crate::state::presets::PresetOffer;

/// Of each input so many requests are looked at, so that a flood costs no more than a calm.
const LOOKED_AT: usize = 200;
/// A client chooses its host, and so could make up any number.
const MAX_OFFERS: usize = 8;

#[derive(Clone)]
pub struct Offers {
    /// Those whose presets are not in use for all hosts.
    pub applications: Arc<[KnownApplication]>,
    pub service: Arc<Service>,
}

impl Offers {
    pub fn note(&self, input: &Input) {
        for request in input.requests().take(LOOKED_AT) {
            let Some(application) = self.applications.iter().find(|one| one.has_answered(&request)) else { continue };
            let (choice, presets) = (application.choice_for(request.host), &mut self.service.status().presets);
            let mut known =
                presets.in_use.iter().map(|(choice, _)| choice).chain(presets.offers.iter().map(|it| &it.choice));
            // Where requests have no host, one that is in use for some host may be in use for this.
            let is_known = known.any(|it| *it == choice || it.split('@').next() == Some(&choice));
            if !is_known && presets.offers.len() < MAX_OFFERS {
                let (title, effects) = (application.title.clone(), application.effects.clone());
                presets.offers.push(PresetOffer { choice, title, effects });
            }
        }
    }
}
