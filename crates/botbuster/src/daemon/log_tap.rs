//! Shows the ledger each line on its way to the detector. A busy detector must not make the lines late.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use botbuster_edge::admission::{self, Governors, LogOutcomes};
use botbuster_edge::forward_auth::Ledger;
use botbuster_logs::Request;
use botbuster_logs::handling::{Handling, Outcome};

use crate::feed::Input;
use crate::state::Service;

const POLL: Duration = Duration::from_millis(20);
const REVIEW_EVERY: Duration = Duration::from_millis(100);
/// Requests that may wait for the detector. Then the feeds wait too.
const MAX_WAITING: usize = 200_000;

struct Tap {
    ledger: Arc<Ledger>,
    /// `None` if the governor is off.
    governors: Option<Arc<Governors>>,
    service: Arc<Service>,
    ipv6_prefix: u8,
    past_outcomes: LogOutcomes,
}

/// Returns where the feeds must send in place of `onward`.
pub fn tap(
    ledger: Arc<Ledger>,
    governors: Option<Arc<Governors>>,
    service: Arc<Service>,
    ipv6_prefix: u8,
    onward: SyncSender<Input>,
) -> SyncSender<Input> {
    let (sender, inputs) = sync_channel::<Input>(1);
    ledger.resume();
    let mut tap = Tap { ledger, governors, service, ipv6_prefix, past_outcomes: LogOutcomes::default() };
    std::thread::spawn(move || {
        let (mut waiting, mut requests, mut reviewed) = (VecDeque::new(), 0, Instant::now());
        let mut is_open = true;
        while is_open {
            match inputs.recv_timeout(POLL) {
                Ok(mut input) => {
                    tap.see(&mut input);
                    requests += input.len() + 1;
                    waiting.push_back(input);
                }
                Err(why) => is_open = why == RecvTimeoutError::Timeout && !tap.service.is_closed(),
            }
            while let Some(input) = waiting.pop_front() {
                let size = input.len() + 1;
                let must_wait = requests > MAX_WAITING || !is_open || tap.service.is_stopping();
                let sent =
                    if must_wait { onward.send(input).map_err(TrySendError::from) } else { onward.try_send(input) };
                match sent {
                    Ok(()) => requests -= size,
                    Err(TrySendError::Full(input)) => {
                        waiting.push_front(input);
                        break;
                    }
                    Err(TrySendError::Disconnected(_)) => return,
                }
            }
            if reviewed.elapsed() >= REVIEW_EVERY {
                reviewed = Instant::now();
                tap.review();
            }
        }
    });
    sender
}

impl Tap {
    /// Adds to each line what the gate did with its request.
    fn see(&mut self, input: &mut Input) {
        let client = |line: &Request<'_>| botbuster_access::client(line.client, self.ipv6_prefix);
        if !input.is_past {
            return input.change(|line| {
                line.handling = self.ledger.see(&client(line), line);
                // The time that it waited at the gate is none of the application's.
                let is_turned_away = |one: Handling| matches!(one.outcome, Outcome::Challenged | Outcome::Refused);
                line.response_micros.take_if(|_| line.handling.is_some_and(is_turned_away));
            });
        }
        let Some(governors) = &self.governors else { return };
        // Servers that have not asked yet will begin from the one with no name.
        governors.application("");
        let learners = governors.all();
        for line in input.requests() {
            self.past_outcomes.note(line.status);
            learners
                .iter()
                .for_each(|application| admission::learn(application, &client(&line), &line, &self.past_outcomes));
        }
    }

    fn review(&self) {
        let (blindness, bypass) = self.ledger.review();
        self.service.set_problem("the governor's view", blindness.filter(|_| self.governors.is_some()));
        self.service.set_problem("asking the gate", bypass);
    }
}
