//! A request waits for a copy and for room in the application at once, and takes whichever comes first.

use botbuster_access::Ruling;

use super::Proxy;
use crate::admission::Permit;
use crate::cache::Lookup;
use crate::gate::Decided;
use crate::http::Response;
use crate::upstream::Route;
use crate::visit::Visit;

/// Who is to answer a request.
pub enum Turn {
    Copy(Response),
    Application(Option<Permit>),
}

impl Proxy {
    /// A request that a copy answers takes no place in the queue, and is never turned away for load.
    pub(super) async fn take_turn(
        &self,
        visit: &Visit,
        decided: Decided,
        route: &Route,
        lookup: Option<&mut Lookup<'_>>,
    ) -> (Ruling, Turn) {
        let admit = || self.gate.admit(visit, decided, route.governor.as_ref(), f64::INFINITY);
        let Some(lookup) = lookup else {
            let (ruling, permit) = admit().await;
            return (ruling, Turn::Application(permit));
        };
        let hit = |copy| {
            if let Some((application, request)) =
                route.governor.as_ref().filter(|_| visit.is_page).zip(decided.for_governor(visit))
            {
                application.with(|governor, now| governor.note_served(&request, now));
            }
            (decided.ruling, Turn::Copy(copy))
        };
        if let Some(copy) = lookup.under_load().await {
            return hit(copy);
        }
        let (mut ruling, mut permit) = tokio::select! {
            biased;
            admitted = admit() => admitted,
            copy = lookup.while_queued() => return hit(copy),
        };
        let had_permit = permit.is_some();
        let copy = match ruling.is_admitted() {
            true => lookup.in_place_of_request(&mut permit).await,
            false => lookup.instead_of_refusal().await,
        };
        if let Some(copy) = copy {
            return hit(copy);
        }
        lookup.count_miss();
        // Its permit went to a fetch that brought no copy.
        if had_permit && permit.is_none() {
            (ruling, permit) = admit().await;
        }
        (ruling, Turn::Application(permit))
    }
}
