//! The recipes of today and of the last release, each put into the config of a site and tried there.
//!
//! Every site has a strict Content-Security-Policy, a password on `/private`, and an internal rewrite of `/old`.
//! On `/held/strict` it adds the policy to the gate's pages too.

use crate::common::Folder;
use crate::common::watch::Background;
use crate::gate::{APP_PORT, CDN, Recipes, SITE_PORT, TLS_PORT, try_recipe};

const RECIPES: &str = include_str!("../../../../docs/gate-recipes.md");
const RELEASED: &str = include_str!("../fixtures/recipes-ad5a3f0.md");
const NGINX_FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/nginx");
const POLICY: &str = "default-src 'self'";
/// The password `secret`, by bcrypt at its lowest cost.
const HASH: &str = "$2a$04$abcdefghijklmnopqrstuu2r9OfJnfCsdneAXAGHnS4UpFFP8WIrW";

/// The fenced blocks in `language`, of which there must be `N`.
pub fn blocks<const N: usize>(page: &'static str, language: &str) -> [&'static str; N] {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)).collect::<Vec<_>>().try_into().unwrap()
}

fn page(recipes: Recipes) -> &'static str {
    if recipes == Recipes::Present { RECIPES } else { RELEASED }
}

/// The two lines that nginx needs.
pub fn nginx_includes() -> [String; 2] {
    ["http", "server"].map(|name| format!("include {NGINX_FILES}/{name}.conf;"))
}

pub fn nginx(folder: &Folder, recipes: Recipes) -> Background {
    let [http, server] =
        if recipes == Recipes::Present { nginx_includes() } else { blocks(RELEASED, "nginx").map(String::from) };
    let app = format!("proxy_pass http://127.0.0.1:{APP_PORT};");
    let password = "auth_basic site; auth_basic_user_file users;";
    folder.write("users", format!("ann:{HASH}\n"));
    let config = format!(
        r#"daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4000; }}
        http {{
            access_log access.log; client_body_temp_path body; satisfy any;
            {http}
            server {{
                listen {SITE_PORT};
                listen {TLS_PORT} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
                {server}
                add_header Content-Security-Policy "{POLICY}" always;
                location / {{ client_max_body_size 10m; {app} }}
                location ~ /\. {{ deny all; }}
                location /held/strict {{ auth_request off; proxy_bind 198.18.0.7; proxy_pass http://127.0.0.1:{SITE_PORT}/held/inner; }}
                location /old {{ try_files /none /new; }}
                location /private {{ {password} {app} }}
                location /private/office {{ satisfy any; allow 192.0.2.1; deny all; auth_request off; {password} {app} }}
            }}
        }}"#
    );
    folder.write("nginx.conf", config);
    folder.spawn("nginx -e server.log -p $PWD -c nginx.conf")
}

pub fn caddy(folder: &Folder, recipes: Recipes) -> Background {
    let [top, site] = blocks(page(recipes), "caddyfile");
    let config = format!(
        r#"{top}
        http://:{SITE_PORT} {{
            log {{
                output file access.log
            }}
            import site
        }}
        https://:{TLS_PORT} {{
            tls cert.pem key.pem
            import site
        }}"#
    );
    let site = format!(
        r#"(site) {{
            {site}
            header ?Content-Security-Policy "{POLICY}"
            header /held/strict Content-Security-Policy "{POLICY}"
            rewrite /old /new
            basicauth /private* {{
                ann {HASH}
            }}
            reverse_proxy 127.0.0.1:{APP_PORT}
        }}"#
    );
    folder.write("Caddyfile", config.replacen("(botbuster) {", &format!("{site}\n(botbuster) {{"), 1));
    folder.spawn("env HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run 2> server.log")
}

pub fn traefik(folder: &Folder, recipes: Recipes) -> Background {
    let [fixed, dynamic, script] = match recipes {
        Recipes::Present => blocks(RECIPES, "yaml"),
        Recipes::Released => {
            let [fixed, dynamic] = blocks(RELEASED, "yaml");
            [fixed, dynamic, ""]
        }
    };
    let rest = "providers: { file: { directory: dynamic } }\nglobal: { checkNewVersion: false }\naccessLog: { filePath: access.log }";
    let web = format!("  web: {{ address: ':{SITE_PORT}', forwardedHeaders: {{ trustedIPs: [{CDN}, 127.0.0.1] }} }}");
    let tls = format!("  tls: {{ address: ':{TLS_PORT}', http: {{ tls: {{}} }} }}");
    folder.write("traefik.yml", format!("{fixed}{web}\n{tls}\n{rest}\n"));
    folder.ok("mkdir dynamic");
    folder.write("dynamic/botbuster.yml", dynamic);
    folder.write("dynamic/script.yml", script);
    let router = |path: &str, middlewares: [&str; 2]| {
        let rule = format!("PathPrefix(`{path}`)");
        serde_json::json!({ "entryPoints": ["web", "tls"], "rule": rule, "middlewares": middlewares, "service": "app" })
    };
    let site = serde_json::json!({ "http": {
        "routers": {
            "all": router("/", ["botbuster@file", "policy"]),
            "strict": router("/held/strict", ["policy", "botbuster@file"]),
            "old": router("/old", ["botbuster@file", "new"]),
            "private": router("/private", ["botbuster@file", "password"]),
        },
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
    try_recipe(nginx, Recipes::Present);
}

#[test]
fn the_released_recipe_for_nginx_still_works() {
    try_recipe(nginx, Recipes::Released);
}

#[test]
fn the_recipe_for_caddy_works() {
    try_recipe(caddy, Recipes::Present);
}

#[test]
fn the_released_recipe_for_caddy_still_works() {
    try_recipe(caddy, Recipes::Released);
}

#[test]
fn the_recipe_for_traefik_works() {
    try_recipe(traefik, Recipes::Present);
}

#[test]
fn the_released_recipe_for_traefik_still_works() {
    try_recipe(traefik, Recipes::Released);
}
