//! A modelled application. It works on a request to its end, whether or not the client is still there.

use std::collections::VecDeque;

use botbuster_core::governor::Ticket;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Requests queue for a worker.
    Queue,
    /// All run at once, and share the cores.
    Share,
    /// A request that finds no free worker fails at once.
    Refuse,
}

pub struct Job {
    pub ticket: Ticket,
    pub began: f64,
    /// The seconds of a worker that it still needs, and those that it then waits with none.
    pub work: f64,
    pub idle: f64,
    pub has_failed: bool,
}

pub struct Application {
    kind: Kind,
    workers: usize,
    working: VecDeque<Job>,
    idling: Vec<Job>,
}

impl Application {
    pub fn new(kind: Kind, workers: usize) -> Self {
        Self { kind, workers, working: VecDeque::new(), idling: Vec::new() }
    }

    pub fn take(&mut self, mut job: Job) {
        job.has_failed |= job.work > 0.0 && self.kind == Kind::Refuse && self.working.len() >= self.workers;
        if job.work > 0.0 && !job.has_failed { self.working.push_back(job) } else { self.idling.push(job) }
    }

    /// Lets `seconds` pass, and returns the jobs that are done.
    pub fn run(&mut self, seconds: f64) -> Vec<Job> {
        let (running, speed) = match self.kind {
            Kind::Share => (usize::MAX, (self.workers as f64 / self.working.len() as f64).min(1.0)),
            _ => (self.workers, 1.0),
        };
        let mut place = 0;
        while place < running.min(self.working.len()) {
            self.working[place].work -= speed * seconds;
            if self.working[place].work <= 0.0 {
                self.idling.extend(self.working.remove(place));
            } else {
                place += 1;
            }
        }
        self.idling.iter_mut().for_each(|job| job.idle -= seconds);
        self.idling.extract_if(.., |job| job.idle <= 0.0 || job.has_failed).collect()
    }
}
