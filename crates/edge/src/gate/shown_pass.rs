//! A pass that is shown ahead of the form that needs it.
//!
//! Firefox sends another site's form again as it did at first, without the gate's cookie. Such a form goes by if someone
//! at its address has passed, so the page shows its pass before it offers to send.

use super::Gate;
use crate::clock::seconds;
use crate::visit::Visit;
use crate::visitors::Use;

impl Gate {
    /// Notes that someone at the address of `visit`, which is not judged, has passed, if it has a good pass.
    pub(crate) fn note_shown_pass(&self, visit: &Visit) {
        let (signer, difficulty, now) = (self.signer.load(), self.settings().difficulty, seconds());
        let check = |cookie: &String| signer.pass(cookie, visit.agent(), difficulty, now as i64);
        let Some(pass) = visit.cookies.iter().find_map(check) else { return };
        let shard = &mut *self.shards.of(&visit.client);
        let used = self.passes.lock().spend(pass, signer.holder(&visit.client), now);
        shard.counts.passed += u64::from(used == Use::First);
        if used != Use::Refused {
            shard.visitors.get_or_add(&visit.client).has_passed = true;
        }
    }
}
