//! From the package to a real application that serves its visitors through a scraper and a rush.

use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use crate::applications::{ONE_AT_A_TIME, PASSWORD};
use crate::common::client::{Answer, Client, PAGE};
use crate::common::gate::solve;
use crate::common::watch::{http, until};
use crate::common::{Folder, assert_has};
use crate::forge::keep_viewing;
use crate::in_isolation;
use crate::package::build_package;
use crate::relay::{php_site, start_apache, with_fpm};
use crate::setup::{VISITOR, machine, start_nginx};

const CALM: Duration = Duration::from_secs(20);
const SCRAPING: Duration = Duration::from_secs(40);
const RUSH: Duration = Duration::from_secs(20);
const IN_TIME: Duration = Duration::from_secs(3);
/// Each flood asks for so many times what the application can make.
const OVERLOAD: f64 = 3.0;
const EARLIER_VISITORS: u32 = 20;
const BROWSER: &str = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\n";

/// Visitor `number` has an address of its own.
fn ask(number: u32, target: &str, cookie: &str) -> std::io::Result<Answer> {
    let address = Ipv4Addr::from_bits(VISITOR.parse::<Ipv4Addr>().unwrap().to_bits() + number);
    let request = format!("GET {target} HTTP/1.1\r\nHost: site.test\r\nCookie: {cookie}\r\n{BROWSER}{PAGE}\r\n");
    Client::over(TcpStream::connect((address, 80))?).send(request).try_answer()
}

/// Whether it gets `target` in time. It solves a challenge.
fn view(number: u32, target: &str) -> bool {
    let began = Instant::now();
    let again = |first: Answer| if first.status == 403 { ask(number, target, &solve(&first.body)) } else { Ok(first) };
    ask(number, target, "").and_then(again).is_ok_and(|answer| answer.status == 200) && began.elapsed() <= IN_TIME
}

/// The pages a second that two visitors get, when each asks again at once.
fn capacity(page: fn(u32) -> String) -> f64 {
    let read =
        |first: u32| (first..first + 30).for_each(|number| assert_eq!(ask(0, &page(number), "").unwrap().status, 200));
    read(100);
    let began = Instant::now();
    std::thread::scope(|scope| _ = [0, 30].map(|first| scope.spawn(move || read(first))));
    60.0 / began.elapsed().as_secs_f64()
}

/// Installs the package, and says yes to the one question, on a terminal. Returns what was said.
fn install(folder: &Folder) -> String {
    build_package(folder);
    let said = folder.ok("PATH=/usr/bin:/usr/sbin; dpkg -i botbuster_*.deb
        echo y | script -qec 'setsid -w botbuster setup --write' /dev/null");
    until("the proxy", || ask(0, "/?botbuster-continue", "").is_ok_and(|answer| answer.head.contains("waived")));
    said
}

/// A scraper of `costly` pages, each from a new address, and then a rush on the first `article`.
fn serves_through_a_scraper_and_a_rush(
    folder: &Folder,
    title: &str,
    article: fn(u32) -> String,
    costly: fn(u32) -> String,
) {
    let (scraping_rate, rush_rate) = (OVERLOAD * capacity(costly), OVERLOAD * capacity(article));
    assert_has(&install(folder), &format!("looks like {title}"));
    let earlier = move |number: u32| view(1 + number % EARLIER_VISITORS, &article(number));
    assert_eq!(keep_viewing(3.0, CALM, earlier).join().unwrap(), 1.0);

    let scrape = move |number| ask(10_000 + number, &costly(number), "").is_ok_and(|answer| answer.status == 200);
    let [scraper, known, new] = [
        keep_viewing(scraping_rate, SCRAPING, scrape),
        keep_viewing(2.0, SCRAPING, earlier),
        keep_viewing(2.0, SCRAPING, move |number| view(100 + number, &article(number))),
    ]
    .map(|views| views.join().unwrap());
    let rush = keep_viewing(rush_rate, RUSH, move |number| view(60_000 + number, &article(0))).join().unwrap();
    let figures = format!(
        "a scraper at {scraping_rate:.0} a second got {scraper:.3}, earlier visitors {known:.3} and newcomers {new:.3}. \
         A rush at {rush_rate:.0} a second got {rush:.3}"
    );
    eprintln!("{figures}\n{}", folder.ok("cat /var/log/botbuster.log; tail -5 /var/log/*/error.log || true"));
    assert!((known + new) / 2.0 >= 0.98 && rush >= 0.98 && scraper < 0.5, "{figures}");
    assert_eq!(folder.ok("botbuster bans -o list"), "");
}

/// Debian's MediaWiki at the site's root, with ten articles of five revisions each.
fn mediawiki(folder: &Folder) {
    php_site(folder);
    folder.ok(&format!(
        r#"tools=/usr/share/mediawiki/maintenance
        php $tools/install.php --dbtype sqlite --dbpath /var/lib/wiki --confpath /etc/mediawiki --server http://site.test \
            --scriptpath /mediawiki --skins Vector --pass {PASSWORD} Wiki Editor
        echo '$wgArticlePath = "/wiki/$1"; $wgCacheDirectory = "/var/lib/wiki"; $wgPingback = false;' >> /etc/mediawiki/LocalSettings.php
        for revision in $(seq 5); do
          for article in $(seq 0 9); do
            for part in $(seq 30); do echo "== Part $part =="; seq -s ' tea ' $revision 150; done > Tea$article.txt
          done
          php $tools/importTextFiles.php --overwrite -u Editor Tea*.txt
        done
        php $tools/runJobs.php; chown -R www-data /var/lib/wiki; chmod a+r /etc/mediawiki/LocalSettings.php
        ln -s /var/lib/mediawiki /var/www/html/mediawiki"#
    ));
}

fn article(number: u32) -> String {
    format!("/wiki/Tea{}", number % 10)
}

fn diff(number: u32) -> String {
    format!("/mediawiki/index.php?diff={}&oldid={}", 2 + number % 50, 2 + number / 50 % 50)
}

#[test]
fn mediawiki_behind_nginx_serves_through_floods() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let folder = machine();
        mediawiki(&folder);
        let site = r"server { listen 80; root /var/www/html; location = / { return 301 /wiki/Main_Page; }
            location /wiki/ { rewrite ^ /mediawiki/index.php; }
            location ~ \.php$ { include snippets/fastcgi-php.conf; fastcgi_pass unix:FPM; } }";
        start_nginx(&folder, &with_fpm(&folder, site));
        serves_through_a_scraper_and_a_rush(&folder, "MediaWiki", article, diff);

        // A login form begins a session, so no visitor may be given a copy of it.
        (0..6).for_each(|number| {
            assert!(view(500 + number, "/wiki/Special:UserLogin") && view(500 + number, "/wiki/Main_Page"))
        });
        until("a copy", || folder.ok("botbuster cache list").contains("Main_Page"));
        folder.ok("pkill php-fpm");
        until("PHP to stop", || ask(600, "/wiki/Other", "").unwrap().status == 502);
        assert_eq!(
            ["/wiki/Main_Page", "/wiki/Special:UserLogin"].map(|page| ask(601, page, "").unwrap().status),
            [200, 502]
        );
    });
}

#[test]
fn mediawiki_in_apache_serves_through_floods() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let folder = machine();
        mediawiki(&folder);
        let rules =
            "RewriteEngine On\nRewriteRule ^$ /wiki/Main_Page [R]\nRewriteRule ^wiki/ /mediawiki/index.php [L]\n";
        std::fs::write("/var/www/html/.htaccess", rules).unwrap();
        start_apache(&folder);
        until("Apache", || ask(0, "/wiki/Tea0", "").is_ok());
        serves_through_a_scraper_and_a_rush(&folder, "MediaWiki", article, diff);
    });
}

#[test]
fn wordpress_behind_nginx_serves_through_floods() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let folder = machine();
        php_site(&folder);
        folder.ok("mkdir -m 777 /run/mysqld; mariadb-install-db --user=mysql --datadir=/var/lib/blog --skip-test-db");
        let _database =
            folder.spawn("mariadbd --user=mysql --datadir=/var/lib/blog --skip-grant-tables 2> database.err");
        until("MariaDB", || folder.run("mariadb -e 'CREATE DATABASE wordpress'").code == Some(0));
        let settings =
            "<?php define('DB_PASSWORD', ''); define('WP_HTTP_BLOCK_EXTERNAL', true); define('DISABLE_WP_CRON', true);";
        std::fs::write("/etc/wordpress/config-default.php", settings).unwrap();
        folder.write(
            "install.php",
            format!(
                "<?php $_SERVER['HTTP_HOST'] = 'site.test'; define('WP_INSTALLING', true); define('WP_SITEURL', 'http://site.test');
                function wp_new_blog_notification() {{}}
                require '/usr/share/wordpress/wp-load.php'; require ABSPATH . 'wp-admin/includes/upgrade.php';
                wp_install('Blog', 'editor', 'editor@example.org', true, '', '{PASSWORD}');
                update_option('permalink_structure', '/%postname%/'); delete_option('rewrite_rules');
                for ($post = 0; $post < 100; $post++) wp_insert_post(['post_title' => \"Tea $post\",
                    'post_content' => implode(' tea ', range(0, 1500)), 'post_status' => 'publish', 'post_author' => 1]);"
            ),
        );
        folder.ok("php install.php");
        let site = r"server { listen 80; root /usr/share/wordpress; index index.php;
            location / { try_files $uri $uri/ /index.php?$args; }
            location ~ \.php$ { include snippets/fastcgi-php.conf; fastcgi_pass unix:FPM; } }";
        start_nginx(&folder, &with_fpm(&folder, site));
        let (post, search) = (|number| format!("/tea-{}/", number % 10), |number| format!("/?s=tea+{number}"));
        serves_through_a_scraper_and_a_rush(&folder, "WordPress", post, search);

        // The preset's cookie makes a login, and its holder's pages are its own.
        folder.ok("botbuster holds add-rule /tea-20/ --logged-in false --action deny");
        until("the rule", || ask(0, "/tea-20/", "").unwrap().status == 403);
        let curl = format!("curl -sS --resolve site.test:80:{VISITOR} -b jar -c jar http://site.test");
        folder.ok(&format!("{curl}/wp-login.php; {curl}/wp-login.php -d log=editor -d pwd={PASSWORD}"));
        assert_has(&folder.ok(&format!("{curl}/tea-20/")), "Howdy");
        assert_has(&ask(1, "/feed/", "").unwrap().body, "<rss");
    });
}

#[test]
fn cgit_is_recognised_and_keeps_git_and_its_feeds_when_every_browser_is_challenged() {
    in_isolation(|| {
        let folder = machine();
        folder.ok(
            "git init -q -b main work; cd work; git config user.name test; git config user.email test@example.org
            for number in $(seq 20); do echo $number > file; git add .; git commit -qm \"Change $number\"; done
            git clone -q --bare . /var/lib/tea.git; chown -R www-data /var/lib/tea.git
            printf 'virtual-root=/\\nrepo.url=tea\\nrepo.path=/var/lib/tea.git\\n' >> /etc/cgitrc
            echo '198.18.0.1 site.test' > hosts; mount --no-mtab --bind hosts /etc/hosts",
        );
        let _cgit = folder.spawn("setpriv --reuid www-data env HOME=/ fcgiwrap -s tcp:127.0.0.1:9000");
        let site = "server { listen 80; location /cgit-css/ { alias /usr/share/cgit/; }
            location / { include fastcgi_params; fastcgi_param SCRIPT_FILENAME /usr/lib/cgit/cgit.cgi;
                fastcgi_param PATH_INFO $uri; fastcgi_pass 127.0.0.1:9000; } }";
        start_nginx(&folder, site);
        until("cgit", || ask(0, "/tea/log/", "").is_ok_and(|answer| answer.body.contains("Change 20")));
        assert_has(&folder.ok("botbuster setup"), "add --preset cgit");
        folder.ok("botbuster setup --write --preset cgit --always-challenge");
        until("a challenge", || ask(0, "/tea/log/", "").unwrap().status == 403);
        assert!(view(1, "/tea/commit/"));
        assert_has(&ask(2, "/tea/atom/?h=main", "").unwrap().body, "<feed");
        folder.ok("git clone -q http://site.test/tea again; cmp again/file work/file");
        until("git under its allowance", || {
            http("GET", "http://127.0.0.1:8377/metrics", &[], "").1.contains(r#"decision="admit",reason="rule""#)
        });
    });
}
