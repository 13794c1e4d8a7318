//! Which columns hold the response time. They are chosen last, from those that no other role has taken.

use super::columns::Column;
use crate::duration::{Unit, is_nginx_timer, micros};
use crate::options::Options;
use crate::roles::{ByRole, Name, Role};

/// The server writes a timer in at least this share of the lines. What is rarer may be a client's text.
const HALF: f32 = 0.5;

/// `chosen`, with the timers that the user has not named.
pub fn added(columns: &[Column], chosen: &ByRole<usize>, options: &Options) -> ByRole<usize> {
    let mut roles = chosen.clone();
    if options.fields.get(Role::Duration).is_none() {
        let free: Vec<usize> = (0..columns.len()).filter(|&place| chosen.iter().all(|(_, own)| own != place)).collect();
        by_names(columns, &free, &mut roles, options);
        if !roles.has_timer() {
            by_values(columns, &free, &mut roles, options);
        }
    }
    roles.settle_unit(|role, roles| Some(Name::EMPTY.and(columns[roles.get(role)?].name.as_bytes())));
    roles
}

fn by_names(columns: &[Column], free: &[usize], roles: &mut ByRole<usize>, options: &Options) {
    // A nested key counts only beside the status: another object may hold a client's headers or parameters.
    let status = roles.get(Role::Status).map_or("", |place| &columns[place].name);
    let parent = &status[..status.rfind('.').map_or(0, |at| at + 1)];
    for &place in free.iter().filter(|&&place| columns[place].share(|text| !text.is_empty()) >= HALF) {
        let name = &columns[place].name;
        let names = [Some(name.as_str()), name.strip_prefix(parent)].into_iter().flatten();
        let ranked = names.filter_map(|name| Name::EMPTY.and(name.as_bytes()).role()).find(|one| one.role.is_timer());
        if let Some(ranked) = ranked.filter(|ranked| options.fields.get(ranked.role).is_none()) {
            roles.offer(ranked, place);
        }
    }
}

/// With no name, only the way in which a number is written can show its unit.
fn by_values(columns: &[Column], free: &[usize], roles: &mut ByRole<usize>, options: &Options) {
    let is_unnamed = |place: usize| columns[place].name.bytes().all(|byte| byte.is_ascii_digit());
    let bare = || free.iter().copied().filter(|&place| is_unnamed(place) && !columns[place].is_quoted);
    let always =
        |place: usize, test: &dyn Fn(&[u8]) -> bool| columns.get(place).is_some_and(|one| one.share(test) == 1.0);
    if let Some(own) = bare().find(|&place| always(place, &is_nginx_timer)) {
        roles.set_timer(Role::Duration, own, Unit::FractionalSeconds);
        let is_upstream = |&place: &usize| {
            place > own
                && columns[place].share(is_nginx_timer) >= HALF
                && always(place, &|text| text == b"-" || is_nginx_timer(text))
        };
        // Of several, some are the times to connect and to the first byte.
        if let [upstream] = bare().filter(is_upstream).collect::<Vec<_>>()[..]
            && options.fields.get(Role::UpstreamDuration).is_none()
        {
            roles.set_timer(Role::UpstreamDuration, upstream, Unit::FractionalSeconds);
        }
    } else if let Some(own) = bare().find(|&place| always(place, &|text| micros(text, Unit::Unknown).is_some())) {
        roles.set_timer(Role::Duration, own, Unit::Unknown);
    } else if let Some(own) = bare().find(|&place| columns.get(place + 1).is_some_and(is_uwsgi_unit)) {
        roles.set_timer(Role::Duration, own, Unit::Millis);
    }
}

/// As in `generated 512 bytes in 14 msecs`.
pub const UWSGI_UNIT: &str = "msecs";

pub fn is_uwsgi_unit(column: &Column) -> bool {
    column.share(|text| text == UWSGI_UNIT.as_bytes()) == 1.0
}
