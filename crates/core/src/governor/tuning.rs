//! The thresholds that shape the governor's decisions. No site needs to change any. Caps, and the spans of averages,
//! stand beside their code.

/// The governor's thresholds. Times are seconds. A "worker" is one request that the application works on at full speed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tuning {
    /// A response that takes less than this needed no worker: it was a file, or came from a cache. Raise it
    /// where times are measured coarsely.
    pub quick_s: f64,
    /// A request that usually takes less than this fills only part of a worker's place, as nobody notices so short a queue.
    pub(super) unnoticed_s: f64,
    /// A request that takes longer than this may be a long poll or a download, and hold no worker.
    pub(super) long_s: f64,
    /// Responses are late if they take more than this many times as long as usual. Just below it the limit is right: all
    /// workers are busy, and few requests queue.
    pub(super) late_stretch: f64,
    /// A delay of less than this is the network's or the scheduler's, whatever its ratio to the usual time.
    pub(super) jitter_s: f64,
    /// The room of those who came before, in limits. With no room above the limit they would wait for the flood's responses.
    pub(super) front_room: f64,
    /// The room of newcomers who are not the cause, in limits.
    pub(super) middle_room: f64,
    /// A queue that has grown for this long is overload. One that drains sooner was a burst.
    pub(super) standing_s: f64,
    /// The strain is over when nobody has been turned away for this long.
    pub(super) relief_s: f64,
    /// Whoever first came within this long before the strain may be its cause, and did not come before.
    pub(super) margin_s: f64,
    /// How long a browser waits before it is challenged, which then takes about a second more.
    pub(super) challenge_after_s: f64,
    /// How long those at the back wait before they are shed. Their connections cost memory.
    pub(super) back_wait_s: f64,
    /// How long any other request waits. People give up on a page at about twice this.
    pub(super) wait_s: f64,
    /// How long a form waits, if its sender was let in before. Browsers and proxies wait a minute.
    pub(super) form_wait_s: f64,
    /// A client's use fades over this long, which covers the reading of a page or two.
    pub(super) usage_s: f64,
    /// One client may take this share of the application, or `share_pages` if that is more.
    pub(super) client_share: f64,
    /// Ordinary pages within `usage_s`: more than one a second, which no reader keeps up.
    pub(super) share_pages: f64,
    /// Those who came before may take this share of the application together. Past it, the heaviest lose their place.
    pub(super) front_share: f64,
    /// The least busy routes are not the cause, as far as their newcomers fit in what is left of `front_share`, or in
    /// this share of the application.
    pub(super) bystander_share: f64,
    /// Search engines keep this share of the application, and so do open paths.
    pub(super) reserved_share: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            quick_s: 0.005,
            unnoticed_s: 0.1,
            long_s: 2.0,
            late_stretch: 1.25,
            jitter_s: 0.02,
            front_room: 1.5,
            middle_room: 1.2,
            standing_s: 0.6,
            relief_s: 10.0,
            margin_s: 10.0,
            challenge_after_s: 0.5,
            back_wait_s: 1.5,
            wait_s: 5.0,
            form_wait_s: 45.0,
            usage_s: 30.0,
            client_share: 0.05,
            share_pages: 40.0,
            front_share: 0.75,
            bystander_share: 0.3,
            reserved_share: 0.1,
        }
    }
}
