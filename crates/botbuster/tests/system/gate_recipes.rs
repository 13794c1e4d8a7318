//! The blocks of docs/gate-recipes.md, each put into the config of a site and tried there.
//!
//! Every site has a strict Content-Security-Policy, a password on `/private`, and an internal rewrite of `/old`.

use crate::common::Folder;
use crate::common::watch::Background;
use crate::gate::{APP_PORT, SITE_PORT, try_recipe};

const RECIPES: &str = include_str!("../../../../docs/gate-recipes.md");
const POLICY: &str = "default-src 'self'";
/// The password `secret`, by bcrypt at its lowest cost.
const HASH: &str = "$2a$04$abcdefghijklmnopqrstuu2r9OfJnfCsdneAXAGHnS4UpFFP8WIrW";

/// The fenced blocks in `language`, of which there must be `N`.
fn blocks<const N: usize>(language: &str) -> [&'static str; N] {
    let fenced = RECIPES.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)).collect::<Vec<_>>().try_into().unwrap()
}

fn nginx(folder: &Folder) -> Background {
    let [http, server] = blocks("nginx");
    let app = format!("proxy_pass http://127.0.0.1:{APP_PORT};");
    let password = "auth_basic site; auth_basic_user_file users;";
    folder.write("users", format!("ann:{HASH}\n"));
    let config = format!(
        r#"daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off; client_body_temp_path body; satisfy any;
            {http}
            server {{
                listen {SITE_PORT};
                {server}
                add_header Content-Security-Policy "{POLICY}" always;
                location / {{ client_max_body_size 10m; {app} }}
                location ~ /\. {{ deny all; }}
                location /old {{ try_files /none /new; }}
                location /private {{ {password} {app} }}
                location /private/office {{ satisfy any; allow 192.0.2.1; deny all; auth_request off; {password} {app} }}
            }}
        }}"#
    );
    folder.write("nginx.conf", config);
    folder.spawn("nginx -e server.log -p $PWD -c nginx.conf")
}

fn caddy(folder: &Folder) -> Background {
    let [top, site] = blocks("caddyfile");
    let config = format!(
        r#"{top}
        http://:{SITE_PORT} {{
            {site}
            header ?Content-Security-Policy "{POLICY}"
            rewrite /old /new
            basicauth /private* {{
                ann {HASH}
            }}
            reverse_proxy 127.0.0.1:{APP_PORT}
        }}"#
    );
    folder.write("Caddyfile", config);
    folder.spawn("env HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run 2> server.log")
}

fn traefik(folder: &Folder) -> Background {
    let [fixed, dynamic] = blocks("yaml");
    let rest = "providers: { file: { directory: dynamic } }\nglobal: { checkNewVersion: false }";
    folder.write("traefik.yml", format!("{fixed}  web: {{ address: ':{SITE_PORT}' }}\n{rest}\n"));
    folder.ok("mkdir dynamic");
    folder.write("dynamic/botbuster.yml", dynamic);
    let router = |path: &str, middleware: &str| {
        let (rule, middlewares) = (format!("PathPrefix(`{path}`)"), ["botbuster@file", middleware]);
        serde_json::json!({ "entryPoints": ["web"], "rule": rule, "middlewares": middlewares, "service": "app" })
    };
    let site = serde_json::json!({ "http": {
        "routers": { "all": router("/", "policy"), "old": router("/old", "new"), "private": router("/private", "password") },
        "middlewares": {
            "policy": { "headers": { "contentSecurityPolicy": POLICY } },
            "new": { "replacePath": { "path": "/new" } },
            "password": { "basicAuth": { "users": [format!("ann:{HASH}")] } },
        },
        "services": { "app": { "loadBalancer": { "servers": [{ "url": format!("http://127.0.0.1:{APP_PORT}") }] } } },
    }});
    folder.write("dynamic/site.yml", format!("{site:#}"));
    folder.spawn("traefik --configFile traefik.yml > server.log")
}

#[test]
fn the_recipe_for_nginx_works() {
    try_recipe(nginx);
}

#[test]
fn the_recipe_for_caddy_works() {
    try_recipe(caddy);
}

#[test]
fn the_recipe_for_traefik_works() {
    try_recipe(traefik);
}
