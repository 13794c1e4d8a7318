//! Every word of the gate's pages. The operator can replace each, in `[gate.words]`.

#[derive(Clone, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Words {
    /// The pages' language, such as `en`, and `rtl` for a script that runs from the right.
    pub language: String,
    pub direction: String,
    pub title: String,
    pub message: String,
    pub checking: String,
    pub done: String,
    pub done_long_ago: String,
    pub no_cookies: String,
    pub not_getting_through: String,
    pub other_way: String,
    pub continue_button: String,
    pub form_not_received: String,
    pub form_send_again: String,
    pub form_from_elsewhere: String,
    pub form_button: String,
    pub form_let_in: String,
    pub busy_title: String,
    pub busy_message: String,
    pub busy_retrying: String,
    pub blocked_title: String,
    pub blocked_for_flood: String,
    pub blocked_for_challenges: String,
    pub blocked_by_operator: String,
    pub blocked_until: String,
    pub your_address: String,
    pub blocked_advice: String,
    pub denied_title: String,
    pub denied_message: String,
    pub contact_label: String,
}

impl Default for Words {
    fn default() -> Self {
        Self {
            language: "en".into(),
            direction: "ltr".into(),
            title: "Checking your browser".into(),
            message: "This site is under heavy load. Your browser is doing a moment's work to show that it is not part of a flood.".into(),
            checking: "Checking…".into(),
            done: "Done. Opening the page…".into(),
            done_long_ago: "Done. If a download has begun, you can close this tab or go back.".into(),
            no_cookies: "Your browser does not keep cookies for this site.".into(),
            not_getting_through: "Your browser did the check, but the result is not getting through.".into(),
            other_way: "The check needs JavaScript and cookies. Without them, you can ask to be let in.".into(),
            continue_button: "Continue without the check".into(),
            form_not_received: "The site has not received your form yet.".into(),
            form_send_again: "Nothing is lost: if your browser asks whether to send it again, say yes.".into(),
            form_from_elsewhere: "Done. The form came from another site. Send it only if you meant to.".into(),
            form_button: "Send the form".into(),
            form_let_in: "You are let in. Now reload this page, and let your browser send the form again.".into(),
            busy_title: "This site is very busy".into(),
            busy_message: "It has more requests than it can answer. Please try again in a few seconds.".into(),
            busy_retrying: "This page will try again by itself.".into(),
            blocked_title: "This address is blocked".into(),
            blocked_for_flood: "Requests from it took part in a flood of this site. They may have come from another device on your network.".into(),
            blocked_for_challenges: "It asked for many pages while the site was under heavy load, and never finished the browser check.".into(),
            blocked_by_operator: "The site's operator has blocked it.".into(),
            blocked_until: "The block ends:".into(),
            your_address: "Your address:".into(),
            blocked_advice: "Wait until then, or use another network. If this is a mistake, tell the site's operator your address.".into(),
            denied_title: "This request is not allowed".into(),
            denied_message: "The site's operator has a rule against it. If this is a mistake, tell them your address and what you asked for.".into(),
            contact_label: "If you cannot get in:".into(),
        }
    }
}
