//! The headers and cookies that say nothing of who sends a request.

use crate::referer::REFERER_COOKIE;
use crate::visit::PASS_COOKIE;

/// What browsers, crawlers, web servers and CDNs add to any request.
pub fn is_ordinary_header(name: &str) -> bool {
    const PREFIXES: [&str; 6] = ["sec-fetch-", "sec-ch-", "x-b3-", "x-datadog-", "cloudfront-", "x-envoy-"];
    let is_listed = matches!(
        name,
        "host"
            | "user-agent"
            | "accept"
            | "accept-encoding"
            | "accept-language"
            | "accept-charset"
            | "cookie"
            | "referer"
            | "connection"
            | "keep-alive"
            | "te"
            | "cache-control"
            | "pragma"
            | "priority"
            | "dnt"
            | "sec-gpc"
            | "from"
            | "upgrade-insecure-requests"
            | "if-none-match"
            | "if-modified-since"
            | "origin"
            | "save-data"
            | "purpose"
            | "sec-purpose"
            | "x-moz"
            | "alt-used"
            | "content-length"
            | "via"
            | "forwarded"
            | "x-real-ip"
            | "x-forwarded-for"
            | "x-forwarded-host"
            | "x-forwarded-proto"
            | "x-forwarded-port"
            | "x-forwarded-prefix"
            | "x-forwarded-protocol"
            | "x-forwarded-scheme"
            | "x-forwarded-ssl"
            | "x-forwarded-server"
            | "x-original-forwarded-for"
            | "x-scheme"
            | "x-request-id"
            | "x-request-start"
            | "x-correlation-id"
            | "traceparent"
            | "tracestate"
            | "x-amzn-trace-id"
            | "x-amz-cf-id"
            | "x-cloud-trace-context"
            | "x-varnish"
            | "cdn-loop"
            | "true-client-ip"
            | "fastly-client-ip"
            | "cf-connecting-ip"
            | "cf-ipcountry"
            | "cf-ray"
            | "cf-visitor"
    );
    is_listed || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Those of analytics, of CDNs and balancers, and our own. No application reads them.
pub fn is_ordinary_cookie(name: &str) -> bool {
    const PREFIXES: [&str; 8] = ["_ga_", "_gat_", "_gac_", "_gcl_", "__utm", "_pk_", "_hjSession", "AWSALB"];
    const NAMES: [&str; 17] = [
        PASS_COOKIE,
        REFERER_COOKIE,
        "_ga",
        "_gid",
        "_gat",
        "__gads",
        "__gpi",
        "__eoi",
        "_fbp",
        "_fbc",
        "_clck",
        "_clsk",
        "_uetsid",
        "_uetvid",
        "__cf_bm",
        "_cfuvid",
        "cf_clearance",
    ];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
