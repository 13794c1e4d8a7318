//! Sends a request on. If the application fails, a copy stands in for it, or else a page that says so.

use botbuster_access::{Decision, Reason};
use hyper::http::request::Parts;
use tokio::time::Instant;

use super::Proxy;
use crate::cache::Lookup;
use crate::gate::Decided;
use crate::http::Response;
use crate::pages::{self, Failure};
use crate::upstream::{Exchange, Reply, Route, Upload};

impl Proxy {
    /// A request that could not be sent waits through a short restart, and then queues again as it was `decided`.
    /// That is `None` if the proxy only observes.
    pub(super) async fn forward(
        &self,
        mut head: Parts,
        mut upload: Upload,
        mut lookup: Option<Lookup<'_>>,
        mut exchange: Exchange,
        route: &Route,
        decided: Option<Decided>,
    ) -> Response {
        let (asked, began) = (decided.and_then(|_| self.cache.remember(&head)), Instant::now());
        let patience = lookup.as_ref().and_then(Lookup::patience);
        let visit = &exchange.record.visit;
        if let Some((application, decided)) = route.governor.as_ref().zip(decided).filter(|_| visit.is_upload) {
            exchange.admit_again_after(&mut upload, application, decided);
        }
        loop {
            let reply;
            (exchange, reply) = exchange.send(head, upload, patience).await;
            let mut copy = || lookup.as_mut()?.instead_of_failure();
            let failure = match reply {
                Reply::Response(response, link) => {
                    let (status, visit) = (response.status(), &exchange.record.visit);
                    if let Some(copy) = matches!(status.as_u16(), 500 | 502..=504).then(copy).flatten() {
                        return exchange.discard(status).responded_from_cache(copy);
                    }
                    let time = exchange.began.elapsed();
                    asked.inspect(|asked| {
                        self.cache.learn(asked, lookup.as_ref(), visit, status, response.headers(), time)
                    });
                    if let Some(shown) = &visit.shown {
                        self.gate.logins.learn(shown, visit, status, response.headers(), &self.gate.signer.load());
                    }
                    return exchange.relay(response, link);
                }
                _ if let Some(copy) = copy() => return exchange.record.responded_from_cache(copy),
                Reply::Shed => {
                    let (visit, ruling) = (&exchange.record.visit, Decision::Shed.because(Reason::Strain));
                    let page = pages::turn_away(&self.gate, visit, ruling);
                    exchange.record.turn_away(ruling);
                    return exchange.respond_with(page);
                }
                Reply::Failed(failure) => failure,
                Reply::Unsent(request) => match decided {
                    Some(decided) if Box::pin(route.pool.wait_through_restart(began)).await => {
                        let visit = &exchange.record.visit;
                        let (ruling, permit) =
                            self.gate.admit(visit, decided, route.governor.as_ref(), f64::INFINITY).await;
                        if ruling.is_admitted() {
                            (head, upload) = *request;
                            exchange.begin_again(permit);
                            continue;
                        }
                        Failure::Unreachable
                    }
                    _ => Failure::Unreachable,
                },
            };
            self.gate.expect_retry(&exchange.record.visit);
            let page = pages::failed(&self.gate, &exchange.record.visit, failure);
            return exchange.respond_with(page);
        }
    }
}
