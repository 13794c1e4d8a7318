//! `botbuster setup` before PHP, where each request passes the web server twice.

use crate::common::client::PAGE;
use crate::common::watch::until;
use crate::common::{Folder, assert_has};
use crate::in_isolation;
use crate::setup::{VISITOR, machine, set_up_and_undo, start_nginx, visit};

const NAMES: &str =
    "REMOTE_ADDR REQUEST_METHOD REQUEST_URI REQUEST_SCHEME HTTPS SERVER_PORT HTTP_HOST HTTP_AUTHORIZATION";

/// A site whose script tells what it knows of a request, a certificate, and Debian's PHP-FPM.
pub fn php_site(folder: &Folder) {
    folder.write(
        "index.php",
        format!(
            "<?php foreach (explode(' ', '{NAMES}') as $name) echo $name, '=', $_SERVER[$name] ?? '', ' ';
            usleep(1000 * (int) ($_GET['work'] ?? 0)); echo strlen(file_get_contents('php://input')), ' bytes';"
        ),
    );
    folder.ok("rm -rf /var/www/html/*; mkdir -p /run/php /var/www/html/{folder,secure,office}; /usr/sbin/php-fpm[0-9]*
        for place in . folder secure office; do cp index.php /var/www/html/$place; done; head -c 3000000 /dev/zero > large
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout /etc/key.pem -out /etc/cert.pem 2>&1");
}

/// What a visitor gets for each of many kinds of request, by each scheme.
fn behaviour(folder: &Folder) -> Vec<String> {
    let requests = [
        "/",
        "/index.php?a=%2F%20b",
        "/short/caf%C3%A9",
        "/folder",
        "/secure/",
        "/office/",
        "/office/ -H 'X-Real-IP: 10.0.0.1' -H 'X-Forwarded-For: 10.0.0.1'",
        "/ -H 'X-Forwarded-Scheme: https' -u a:b",
        "/index.php --data-binary @large",
        "/none.php",
    ];
    let ask = |(scheme, port, request): (&str, u16, &str)| {
        let curl =
            format!("curl -ks -m 20 --resolve site.test:{port}:{VISITOR} -w ' %{{http_code}} %{{redirect_url}}'");
        let shown = folder.ok(&format!("{curl} -D head {scheme}://site.test{request}; grep -ci x-own head || true"));
        format!("{request}: {}", shown.rsplit("</html>").next().unwrap().trim())
    };
    requests.iter().flat_map(|&request| [("http", 80, request), ("https", 443, request)]).map(ask).collect()
}

/// The site is the same with botbuster, and also when that is killed. Each request has one line in `log`.
fn stays_the_same(folder: &Folder, log: &str) {
    until("the site", || visit("/", "").status == 200);
    let before = behaviour(folder);
    for part in [
        format!("REMOTE_ADDR={VISITOR} REQUEST_METHOD=GET REQUEST_URI=/ REQUEST_SCHEME=https HTTPS=on SERVER_PORT=443"),
        "REQUEST_URI=/short/caf%C3%A9".into(),
        "/folder: 301 https://site.test/folder/".into(),
        "/secure/: 301 https://site.test/secure/".into(),
        "/office/: 403".into(),
        "3000000 bytes 200".into(),
    ] {
        assert_has(&before.join("\n"), &part);
    }
    let said = set_up_and_undo(folder, "", || {
        assert_eq!(behaviour(folder), before);
        assert_has(&folder.ok("botbuster doctor --site http://127.0.0.1"), "passes through the proxy");
        folder.ok("botbuster holds add-rule /denied --action deny");
        until("the rule", || visit("/denied", PAGE).body.contains("not allowed"));
        assert_eq!(["/?once", "/denied?once"].map(|target| visit(target, "").status), [200, 403]);
        until("the lines", || folder.ok(&format!("grep -c '^{VISITOR} .*?once' {log} || true")).trim() == "2");
        folder.ok("pkill -KILL -x botbuster");
        assert_eq!(behaviour(folder), before);
        assert_eq!(folder.ok(&format!("grep -c '?once' {log}")).trim(), "2");
    });
    assert_has(&said, "will send each request to botbuster's proxy");
}

const NGINX_SITE: &str = r#"limit_conn_zone $binary_remote_addr zone=own:1m;
server {
    listen 80 default_server; listen [::]:80; listen 443 ssl http2; server_name site.test;
    ssl_certificate /etc/cert.pem; ssl_certificate_key /etc/key.pem;
    root /var/www/html; index index.php; add_header X-Own yes; limit_conn own 1; error_page 404 /folder/index.php;
    rewrite ^/short/ /index.php last;
    set $must_move "$scheme $uri";
    if ($must_move = "http /secure/") { return 301 https://$host$uri; }
    location /office/ { allow 10.0.0.0/8; allow 127.0.0.0/8; deny all; }
    location / { client_max_body_size 4m; try_files $uri $uri/ =404; }
    location ~ \.php$ { client_max_body_size 4m; include snippets/fastcgi-php.conf; fastcgi_pass unix:FPM; }
}"#;

pub fn with_fpm(folder: &Folder, site: &str) -> String {
    site.replace("FPM", folder.ok("ls /run/php/php[0-9]*-fpm.sock").trim())
}

#[test]
fn php_behind_nginx_sees_the_same_requests_and_outlives_botbuster() {
    in_isolation(|| {
        let folder = machine();
        php_site(&folder);
        start_nginx(&folder, &with_fpm(&folder, NGINX_SITE));
        stays_the_same(&folder, "/var/log/nginx/access.log");
    });
}

#[test]
fn php_behind_nginx_and_a_cdn_sees_the_visitor_that_the_cdn_names() {
    in_isolation(|| {
        let folder = machine();
        php_site(&folder);
        let site = format!("set_real_ip_from {VISITOR}; real_ip_header CF-Connecting-IP; {NGINX_SITE}");
        start_nginx(&folder, &with_fpm(&folder, &site));
        folder.ok("botbuster setup --write; botbuster bans add 192.0.2.8");
        until("the ban", || visit("/", "CF-Connecting-IP: 192.0.2.8\r\n").body.contains("is blocked"));
        assert_has(&visit("/", "CF-Connecting-IP: 192.0.2.7\r\n").body, "REMOTE_ADDR=192.0.2.7 ");
        folder.ok("botbuster setup --undo");

        for (line, why) in [("ssl_verify_client on;", "second pass"), ("listen 8080;", "more than one address")] {
            folder.ok(&format!(
                "sed 's/listen 80 /{line} &/' /etc/nginx/sites-available/default > /etc/nginx/sites-enabled/own
                rm -f /etc/nginx/sites-enabled/default"
            ));
            assert_has(&folder.refused("botbuster setup --front proxy"), why);
        }
    });
}

/// Debian's Apache with PHP inside it, on both schemes.
pub fn start_apache(folder: &Folder) {
    let body = "ServerName site.test\nDocumentRoot /var/www/html\nCustomLog ${APACHE_LOG_DIR}/access.log combined\n\
        RewriteEngine On\nRewriteRule ^/short/ %{DOCUMENT_ROOT}/index.php [L]\n\
        <Directory /var/www/html>\nAllowOverride All\nCGIPassAuth On\n</Directory>\n";
    let tls = "SSLEngine on\nSSLCertificateFile /etc/cert.pem\nSSLCertificateKeyFile /etc/key.pem\n";
    let sites = format!("<VirtualHost *:80>\n{body}</VirtualHost>\n<VirtualHost *:443>\n{body}{tls}</VirtualHost>\n");
    std::fs::write("/etc/apache2/sites-available/000-default.conf", sites).unwrap();
    let moves =
        "RewriteEngine On\nRewriteCond %{HTTPS} off\nRewriteRule ^ https://%{HTTP_HOST}%{REQUEST_URI} [R=301,L]\n";
    std::fs::write("/var/www/html/secure/.htaccess", moves).unwrap();
    std::fs::write("/var/www/html/office/.htaccess", "Require ip 10.0.0.0/8 127.0.0.0/8\n").unwrap();
    folder.ok("a2enmod -q ssl rewrite; apachectl start");
}

#[test]
fn php_in_apache_sees_the_same_requests_and_outlives_botbuster() {
    in_isolation(|| {
        let folder = machine();
        php_site(&folder);
        start_apache(&folder);
        stays_the_same(&folder, "/var/log/apache2/access.log");
    });
}
