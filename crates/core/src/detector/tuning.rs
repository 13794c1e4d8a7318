//! The thresholds that decide something, each with its reason. No site needs to change any.
//!
//! A name that ends in `_s` is in seconds, a `_share` is from 0 to 1, a `_rate` is in requests a second, and `_errors`
//! are standard errors. Evidence, weights and log odds are natural logs. Caps, sample sizes and the models' priors stand
//! beside their code.

/// Declares [`Tuning`] from one line for each threshold, so that its value stands beside its reason.
macro_rules! thresholds {
    ($($(#[$about:meta])* $section:ident: $Section:ident { $($(#[$why:meta])* $name:ident: $type:ty = $value:expr,)* })*) => {
        $($(#[$about])* #[derive(Clone, Copy)] pub struct $Section { $($(#[$why])* pub $name: $type,)* })*

        #[derive(Clone, Copy)]
        pub struct Tuning { $(pub $section: $Section,)* }

        pub static DEFAULT: Tuning = Tuning { $($section: $Section { $($name: $value,)* },)* };

        /// For each threshold, its name and the default tuning with that one `times` as large.
        #[cfg(test)]
        pub fn variations(times: f64) -> Vec<(&'static str, Tuning)> {
            vec![$($({
                let mut tuning = DEFAULT;
                tuning.$section.$name = (DEFAULT.$section.$name as f64 * times) as $type;
                (concat!(stringify!($section), ".", stringify!($name)), tuning)
            },)*)*]
        }
    };
}

thresholds! {
    /// When the load counts as a surge, and when its incident is over.
    surge: Surge {
        /// A surge is this many times the usual load. Less is within a site's daily swing.
        times: f32 = 3.0,
        /// It is also this many requests more in half a minute, as one visitor can triple a quiet site's load.
        requests: f32 = 300.0,
        /// It lasts while the load is this many times the usual, and this many requests more.
        lasting_times: f32 = 2.0,
        lasting_requests: f32 = 75.0,
        /// It began when the load passed this many times the usual.
        onset_times: f32 = 1.5,
        /// An incident ends when its load has been ordinary for this long, which outlasts a flood's pauses.
        quiet_s: u32 = 600,
        /// A crowd that has lasted this long is the new calm.
        crowd_settles_s: u32 = 3600,
        /// After this long, a jump in a crowd's load is a new incident, so that a flood cannot hide in it.
        crowd_grows_s: u32 = 240,
        /// A doubtful load that the log began with is taken for the calm after this long, as nothing shows otherwise.
        unknown_settles_s: u32 = 86_400,
        /// With no calm past, the usual load is taken to be this share of the peak.
        peak_share: f32 = 1.0 / 6.0,
        /// A log may have begun in mid-attack while it is this young and has this rate.
        cold_start_s: u32 = 360,
        cold_start_rate: f32 = 15.0,
        /// A surge is another incident if the first one's load has been gone for this long, which is two looks. A load is
        /// gone if under this share of it is left, since the visitors are at most a third of it.
        gone_s: u32 = 20,
        same_load_share: f32 = 0.5,
        /// A strain that nothing explains is over when the governor has had room for this long.
        strain_quiet_s: u32 = 60,
    }
    /// Which bursts on a machine that is nearly idle are no incident.
    burst: Burst {
        /// Such a machine usually has under this rate, which is a visit every minute or two.
        idle_rate: f32 = 0.2,
        /// They come from at most this many addresses: a developer, a small team, a scanner.
        addresses: usize = 8,
        /// Five minutes hold fewer requests than this, which are ten a second, and keep one worker busy for at most half of the time.
        requests: f64 = 3000.0,
        working_s: f64 = 150.0,
    }
    /// How clients are sorted into cohorts.
    cohort: Cohort {
        /// Fast clients are a cohort if they send this share of the excess. Any crowd has a few.
        fast_share: f32 = 0.5,
        /// Any other cohort must send this share of the excess to be worth judging.
        min_share: f32 = 0.15,
        /// A light one must send this share. In any morning's rise, a few crawlers look unusual and stay.
        light_share: f32 = 0.5,
        /// A client is unusual if its requests have this weight on average.
        unusual_weight: f32 = 0.25,
        /// A client that was here before is part of the excess only at this many times its earlier pace.
        sped_up_times: f32 = 2.0,
    }
    /// Who is too fast for a person.
    pace: Pace {
        /// Nobody clicks this many times a minute. A heavy page or a map comes close, but only for moments.
        fast_per_minute: f32 = 170.0,
        /// A pace is kept up if it lasts for this many stretches of 10 s.
        sprints: u8 = 4,
        /// This many fast clients at once are a flood. One or two may be at honest work.
        company: usize = 3,
        /// A client that sent this many requests in the calm is not banned for its pace: it may be an office or a proxy.
        calm_requests: usize = 10,
        /// Nor is one whose requests have less than this weight on average: it is not sending the flood.
        unlike_weight: f32 = -1.5,
        /// It repeats itself if it asks again for this many of the targets that are followed, or for most of them. A job
        /// may fetch an index or a token again and again.
        repeated_targets: usize = 3,
        /// It makes its targets up if this share is new. Of three machines at one job, each is first to a third.
        made_up_share: f32 = 0.5,
    }
    /// Which members of a cohort can be named as suspects.
    suspects: Suspects {
        /// The log odds of a suspect's requests, now against the calm: 20 to 1.
        log_odds: f32 = 3.0,
        /// They weigh this share of what the typical member's do, so that a long stay does not add up to a suspicion.
        typical_share: f32 = 0.5,
        /// Where the requests themselves say nothing, a suspect has sent something in this many stretches of 10 s.
        persistent_stretches: u8 = 8,
        /// Clients that were here before the surge are named only if they send this share of their cohort's load.
        earlier_share: f32 = 0.25,
    }
    /// The shape of what a cohort asks for.
    shape: Shape {
        /// Visitors ask for popular targets this many times as often as for unpopular ones.
        favourites_spread: f32 = 4.0,
        /// Picks from an even list stay under this ratio.
        flat_spread: f32 = 3.0,
        /// People come for something, so this share of their requests is for targets that others ask for too.
        shared_share: f32 = 0.25,
        /// A list that was copied from a site has this many evenly used folders and kinds of file.
        mixed_places: f32 = 2.5,
        /// Among more of the usual visitors, the site's most popular paths keep this much of their share of the load.
        kept_share: f32 = 0.5,
        /// They also ask for rare targets, at least this share as often as the site's other visitors do.
        tail_share: f32 = 0.4,
        /// A browser fetches under this share of a page's assets a second time.
        refetched_share: f32 = 0.15,
        /// An entrance is a page that this share of the members who repeat anything open just once.
        entrance_share: f32 = 0.6,
        /// A crowd has come for one thing if this share of it began with the same path.
        same_start_share: f32 = 0.25,
        /// A page and its assets are at least this many different targets at once.
        page_targets: usize = 4,
        /// Random waits vary by as much as their mean. A timer's, with its jitter, vary by under this share of it.
        timer_variation: f32 = 0.42,
        /// A loop has from this many steps to this many. People go to and fro between two, such as a list and its items.
        fewest_steps: usize = 3,
        most_steps: usize = 12,
        /// It is gone through this many times, and this share of its steps have the same path as in the round before.
        rounds: usize = 3,
        same_step_share: f32 = 0.6,
    }
    /// Whether the log's addresses are those of clients or of proxies.
    addresses: Addresses {
        /// Proxies carried this share of the calm requests, and now carry this many times the usual load.
        calm_share: f32 = 0.5,
        rise_times: f32 = 2.0,
        /// They are also this share of the calm clients, or send this share of the excess.
        client_share: f32 = 0.5,
        excess_share: f32 = 0.25,
        /// A bystander was silent while the typical busy address sent this many requests, which no proxy is.
        silent_for_requests: f32 = 10.0,
        /// This many bystanders show that visitors have addresses of their own.
        bystanders: usize = 2,
        /// So does it if addresses that came and went send this share of the load, whatever they ask for.
        passing_share: f32 = 0.1,
        /// Parts of pages that are under this share of a flood are its proxies' visitors, and no bot's list.
        trickle_share: f32 = 0.15,
        /// If there are none after this long, and this many requests from the typical address, all are proxies.
        patience_s: u32 = 90,
        patience_requests: u32 = 30,
    }
    /// Whether a cohort's members leave, stay, or come only once.
    presence: Presence {
        /// Members are watched for this long from their arrival. Some people leave within any minute or so.
        watch_s: u32 = 72,
        /// Those that open a page first or have favourites, as people do, get this long before they count as staying.
        long_watch_s: u32 = 200,
        /// Half of the members must have been watched. Where they could not be people anyway, this many will do.
        enough_watched: u32 = 12,
        /// If too few have been, or the signs are mixed, the verdict waits at most this much longer.
        patience_s: u32 = 80,
        /// A cohort under this rate does little harm yet. It is given until this many have been watched, or this long.
        light_rate: f32 = 4.0,
        light_watched: u32 = 100,
        light_wait_s: u32 = 1800,
        /// They are people if this share fell silent, or this share of their activity faded, by this many errors.
        silent_share: f32 = 0.02,
        fading_share: f32 = 0.06,
        certain_errors: f32 = 3.0,
        /// With no calm past, nobody's arrival is known for sure, so this larger share must fall silent.
        cold_silent_share: f32 = 0.08,
        /// From this many errors the signs are mixed, and from this many a longer watch may settle it.
        likely_errors: f32 = 1.0,
        begun_errors: f32 = 1.5,
        /// People cannot be hiding among them if under this share fell silent, even with this many errors added.
        sure_share: f32 = 0.025,
        sure_errors: f32 = 2.0,
        /// This share of people stay for a while, or the smaller one of those who load whole pages. Bots that all
        /// stop after about as long leave none behind.
        lingering_share: f32 = 0.2,
        page_lingering_share: f32 = 0.05,
        /// There is nobody to name if this share of the activity is gone in the second half of the watch.
        gone_share: f32 = 0.5,
        /// A slow swarm's address has been coming for this long, with this long between its requests.
        returning_s: u32 = 600,
        returning_gap_s: u32 = 30,
        /// The ordinary visitors in a cohort are taken to leave this many times as much as in the calm, to be safe.
        visitors_margin: f32 = 1.5,
        /// With no calm past, a cohort is taken to hold this many visitors for each client outside it.
        cold_visitors: f32 = 0.4,
    }
    /// Other signs of people.
    people: People {
        /// A request is part of the excess from this weight on.
        excess_weight: f32 = 1.0,
        /// Of the people whom a link brings, this share go on to the rest of the site, by this many errors.
        browse_on_share: f32 = 0.04,
        browse_on_errors: f32 = 3.0,
        /// Visitors take fewer different steps than they would in no order, by this many errors.
        ordered_errors: f32 = 1.5,
    }
    /// What the challenges of a proxy or a gate show.
    challenges: Challenges {
        /// A browser has solved one within this long, also on an old phone.
        answer_s: u32 = 30,
        /// This many are ignored, by this share of those who were challenged. Of people, a few have no script or give up.
        ignored: f32 = 100.0,
        ignoring_share: f32 = 0.8,
        /// Those send this share of their cohort's load. Any crowd has link previews in its wake.
        load_share: f32 = 0.25,
        /// A crowd has this many who passed, who are this share of the challenged.
        passed: f32 = 30.0,
        passing_share: f32 = 0.5,
        /// This share of those read for this long, and then go on to the rest of the site.
        browsing_share: f32 = 0.25,
        reading_s: u32 = 3,
        /// And this share of those have then been silent for this long.
        leaving_share: f32 = 0.25,
        left_s: u32 = 60,
    }
    /// The paper's test: do a group's members repeat one another as often as they repeat themselves?
    repeats: Repeats {
        /// Fewer expected repeats than this prove nothing.
        enough: f64 = 20.0,
        /// Bots show this share of the expected repeats, less one error. Visitors among the members cost the rest.
        bot_share: f64 = 0.75,
        /// People who repeat themselves a lot still show only this share.
        people_share: f64 = 0.4,
        /// Bots must explain the repeats this many times better than such people, with at least this many expected.
        convincing_odds: f64 = 50.0,
        convincing: f64 = 15.0,
        /// A message with under this share of its expected repeats is one that each member asks for once.
        once_each_share: f64 = 0.25,
        /// Members have targets of their own if they repeat this many times as often as expected.
        private_times: f64 = 2.0,
        /// Apps poll a handful of targets, so a dictionary up to this size may be theirs.
        polled_messages: f64 = 10.0,
        /// A botnet has this share of its requests for messages that several members send.
        shared_share: f64 = 0.5,
        /// A crawler of `?id=N` pages looks like cache busting. It has fewer addresses than this, and under this share
        /// of its requests are shared with their queries left on.
        crawler_addresses: f32 = 100.0,
        with_query_share: f64 = 0.4,
        /// Members follow an order if they take under this share of the different steps that they would when shuffled.
        ordered_share: f64 = 0.9,
        /// One member has from this to this many times its expected repeats, since a dictionary changes as it grows.
        fewest_times: f64 = 0.5,
        most_times: f64 = 2.0,
    }
    /// When a group that follows a script counts, and who is surely in it.
    script: Script {
        /// A client joins a dictionary's group, or a pattern's, with this much evidence.
        member_evidence: f32 = 2.0,
        pattern_evidence: f32 = 6.0,
        /// The least evidence of a sure member: odds of 22,000 to 1.
        min_threshold: f32 = 10.0,
        /// Calm clients raise that to at most this, so that a few odd ones, or the attacker's scouts, cannot disarm it.
        max_threshold: f32 = 20.0,
        /// Each unit of threshold lets bots live longer, and must spare this share of the calm clients.
        unit_share: f32 = 0.0004,
        /// A group is spared if its test would still take this share of the calm clients.
        max_collateral_share: f32 = 0.01,
        /// A botnet has at least this many sure members.
        min_bots: usize = 8,
        /// Together, new botnets send this share of the load and have this rate. Each sends this share of that.
        load_share: f32 = 0.2,
        min_rate: f32 = 2.0,
        part_share: f32 = 0.04,
        /// A dictionary up to this size that was in use from the log's start may be a fleet of apps.
        fleet_messages: f64 = 25.0,
        /// Many visitors behind one address lose their order, and yield up to this much evidence a request.
        gateway_evidence: f32 = 0.9,
        /// A site has fewer such shared addresses than this.
        gateways: f32 = 150.0,
        /// A member gains this share of the typical evidence a request, less this many errors for bad luck.
        typical_share: f32 = 0.6,
        luck_errors: f32 = 2.0,
        /// A crawler that wanders over the dictionary has this share of its requests for one kind of file, or waits
        /// that vary by under this share of their mean.
        one_kind_share: f32 = 0.85,
        steady_share: f32 = 0.25,
        /// A botnet's first members have been banned after this long. If the rest then send under this share of the
        /// unbanned load, a member needs this much more evidence: in hours, some visitors resemble it by chance.
        settled_s: u32 = 600,
        wave_share: f32 = 0.1,
        latecomer_evidence: f32 = 10.0,
    }
    /// Scripts other than a shared dictionary.
    patterns: Patterns {
        /// Private dictionaries were learned from the site, so visitors ask for this many of their messages, and this share.
        public_messages: usize = 15,
        public_share: f64 = 0.1,
        /// Walkers fetch assets in this share of their requests, and this many different ones.
        parts_share: f64 = 0.17,
        min_parts: usize = 10,
        /// They fetch those at once under this share as often as visitors do.
        prompt_parts_share: f64 = 0.5,
        /// Three requests are from a recording if this many others sent them, this many times as often as in the calm.
        copies: u32 = 8,
        novelty_times: f32 = 6.0,
        /// A replay copies this many different pauses to the second, which no two people do.
        min_pauses: usize = 6,
    }
    /// When a site is failing or slow.
    distress: Distress {
        /// It is failing when this share of its responses do, and at its worst at this share. Healthy sites have about 1%.
        failed_share: f64 = 0.1,
        worst_failed_share: f64 = 0.3,
        /// It is slow when half of its pages take this many times as long as usual, and so long that people notice.
        slow_times: f64 = 4.0,
        slow_s: f64 = 1.0,
        /// It is slow from this long whatever is usual, and at its worst from this long, when most people give up.
        always_slow_s: f64 = 3.0,
        worst_s: f64 = 5.0,
    }
    /// Which senders of the server's time are scrapers.
    senders: Senders {
        /// One matters if it takes about as much of the server's time as everyone else, and has this rate. On most
        /// sites ordinary crawlers take a quarter or a third.
        min_share: f64 = 0.45,
        min_rate: f64 = 0.5,
        /// A second scraper that takes this share does not count among everyone else.
        rival_share: f64 = 0.25,
        /// It has also cost as much as this many of the visitors' pages, which no single visit does. Half as many will
        /// do at this rate, or if the site's trouble began within this long of its coming.
        min_pages: f64 = 240.0,
        burst_rate: f64 = 5.0,
        coincident_s: u32 = 60,
        /// On a healthy site its rule only serves requests last, and may match this share of the visitors'.
        healthy_budget_share: f64 = 0.03,
        /// It is tried on at least this many of the visitors' requests. A small site has no more in a minute, and the
        /// sender's own behaviour speaks against it too.
        fewest_spared: usize = 10,
        /// Browsers fetch assets in this share of their visits at least, even where most have them cached.
        parts_share: f64 = 0.2,
        /// A crawler finds something new with this share of its requests. People's interests overlap more.
        novel_share: f64 = 0.8,
        /// Browsers stray if this share of their pages is new. A reference site's long tail comes to under half.
        stray_share: f64 = 0.6,
        /// Their pages are costly if each takes this many times as long as a visitor's. A personal link does not.
        costly_times: f64 = 2.0,
        /// Its lack of assets counts if this share of its requests is for pages whose assets others fetch.
        same_pages_share: f64 = 0.3,
        /// Or if each of its addresses has this many sampled requests, which is more than a cache explains.
        busy_requests: usize = 6,
        /// Busy addresses must also last: this share of the requests is from those seen both early and late.
        lasting_share: f64 = 0.6,
        /// Even of those who come from a search engine for one answer, this share read on.
        read_on_share: f64 = 0.06,
        /// With fewer sampled requests than this, that share could be missed by chance.
        enough_requests: usize = 80,
        /// A service has this share of its requests for this many targets.
        few_targets_share: f64 = 0.9,
        few_targets: usize = 5,
        /// A new one is watched for this long, by when a fast flood has been banned. In distress this long must do.
        wait_s: u32 = 50,
        urgent_wait_s: u32 = 30,
        /// One that the log begins with is no emergency, and over this long a few chance visits do not add up to one.
        lasting_wait_s: u32 = 300,
        /// They do not add up to this many pages either, so one that has cost as much need not wait for so long.
        sure_pages: f64 = 480.0,
    }
    /// Which rules are worth giving.
    rules: Rules {
        /// Together they match at most this share of the calm requests.
        calm_share: f64 = 0.015,
        /// On a site in the worst distress, that grows to this. Most visitors then get no response at all.
        distressed_share: f64 = 0.15,
        /// They are tried on at least this many calm requests.
        fewest_spared: usize = 30,
        /// They are sought while this share of the excess is not held, and each must cover this share of it.
        unheld_share: f64 = 0.1,
        min_coverage: f64 = 0.1,
        /// To touch one share of the calm traffic costs as much as to miss this many shares of the excess.
        calm_cost: f64 = 10.0,
        /// With a large budget it costs less, so that a rule that takes all of it need cover only this share.
        whole_budget_cost: f64 = 0.3,
        /// A rule is for requests from at least this many addresses. Fewer can be named.
        min_addresses: usize = 30,
    }
    /// From findings to a verdict and measures.
    policy: Policy {
        /// An app has up to about this many evenly used targets, so a dictionary as small may be its screens.
        app_targets: f64 = 15.0,
        /// A site's favourites, such as its front page with its assets, are up to about this many targets.
        favourite_targets: f64 = 30.0,
        /// A log began in mid-attack if cohorts that earn a measure send this share of its load.
        cold_start_share: f32 = 0.7,
        /// Looks in a row that must disagree before a crowd is doubted, and before those who are held are let go.
        looks_to_doubt: u8 = 6,
        looks_to_clear: u8 = 3,
        /// A verdict is revised for this long after the load was last high. By then the last members have been watched.
        revise_s: u32 = 210,
        /// A botnet's first bans get this long to work before the rest of its cohort are suspected.
        banning_s: u32 = 90,
        /// A rule is wider than a name, so naming gets this long to work first.
        naming_s: u32 = 40,
        /// A surge that is over gets rules only if it had this many requests.
        worth_a_rule: u64 = 2000,
        /// A suspicion or a rule lapses after this long. In its last seconds, this many, it is renewed if it is needed.
        hold_s: u32 = 3600,
        renew_s: u32 = 600,
        /// The evidence that bans a former bot again: odds of 3,000 to 1, on top of its having been one.
        returning_evidence: f32 = 8.0,
        /// No person opens this many challenges in a row and answers none.
        ignored_challenges: u16 = 36,
    }
}
