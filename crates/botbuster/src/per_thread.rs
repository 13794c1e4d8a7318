//! A value for each thread, so that the threads that take requests do not wait for one another.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// With more threads than this, some share a value.
const VALUES: usize = 64;

/// Processors fetch 128 bytes at once, and would pass them to and fro if two threads wrote to them.
#[derive(Default)]
#[repr(align(128))]
struct Apart<T>(Mutex<T>);

impl<T> Apart<T> {
    fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct PerThread<T>(Box<[Apart<T>]>);

impl<T: Default> Default for PerThread<T> {
    fn default() -> Self {
        Self((0..VALUES).map(|_| Apart::default()).collect())
    }
}

impl<T> PerThread<T> {
    /// That of the calling thread.
    pub fn own(&self) -> MutexGuard<'_, T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static PLACE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % VALUES);
        self.0[PLACE.with(|place| *place)].lock()
    }

    /// Every thread's, one after the other.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.0.iter().map(Apart::lock)
    }
}
