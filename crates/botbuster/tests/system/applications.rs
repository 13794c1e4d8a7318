//! Real applications, on the port that the proxy's tests give to `--to`. Use them in isolation.

use std::net::TcpStream;

use crate::common::Folder;
use crate::common::watch::{Background, until};
use crate::proxy::{APP_PORT, VISITOR, nginx};

/// A test that floods one of these fills the machine.
pub static ONE_AT_A_TIME: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
pub const PASSWORD: &str = "correct-horse-battery";

/// Where a browser finds the proxy.
pub fn site() -> String {
    format!("http://{VISITOR}:8080")
}

/// Debian's MediaWiki on SQLite, with the user Editor and the article Tea. Returns nginx, and PHP with two workers.
pub fn mediawiki(folder: &Folder) -> [Background; 2] {
    let (here, site) = (folder.path("").display().to_string(), site());
    folder.ok(&format!(
        r#"export MW_CONFIG_FILE=$PWD/LocalSettings.php; tools=/usr/share/mediawiki/maintenance
        php $tools/install.php --dbtype sqlite --dbpath $PWD/wiki --confpath $PWD --server {site} --scriptpath '' \
            --skins Vector --pass {PASSWORD} Wiki Editor
        echo '$wgArticlePath = "/wiki/$1"; $wgCacheDirectory = __DIR__ . "/cache"; $wgPingback = false;' >> LocalSettings.php
        for part in $(seq 30); do echo "== Part $part =="; seq -s ' tea ' 150; done | php $tools/edit.php -u Editor Tea"#
    ));
    let pool = "listen = 127.0.0.1:9000\npm = static\npm.max_children = 2\nuser = root";
    folder.write(
        "fpm.conf",
        format!(
            "[global]\nerror_log = {here}/fpm.log\n[www]\n{pool}\nenv[MW_CONFIG_FILE] = {here}/LocalSettings.php\n"
        ),
    );
    let php = |script| {
        format!(
            "include /etc/nginx/fastcgi_params; fastcgi_param SCRIPT_FILENAME $document_root{script}; fastcgi_pass 127.0.0.1:9000;"
        )
    };
    let locations = format!(
        "root /usr/share/mediawiki; include /etc/nginx/mime.types; location /wiki/ {{ {} }} location ~ \\.php$ {{ {} }}",
        php("/index.php"),
        php("$uri")
    );
    let servers = [nginx(folder, APP_PORT, &locations), folder.spawn("/usr/sbin/php-fpm[0-9]* -F -R -y $PWD/fpm.conf")];
    until("MediaWiki", || [APP_PORT, 9000].iter().all(|&port| TcpStream::connect(("127.0.0.1", port)).is_ok()));
    servers
}

/// Gitea on SQLite and on one core, with the user editor and the public repository editor/tea.
pub fn gitea(folder: &Folder) -> Background {
    let site = site();
    folder.write(
        "app.ini",
        format!(
            "RUN_USER = root\nI_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\n[security]\nINSTALL_LOCK = true\n[database]\nDB_TYPE = sqlite3\n\
             [log]\nLEVEL = error\n[repository]\nENABLE_PUSH_CREATE_USER = true\nDEFAULT_PUSH_CREATE_PRIVATE = false\n\
             [server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {APP_PORT}\nROOT_URL = {site}/\nDISABLE_SSH = true\n"
        ),
    );
    let gitea = "env HOME=$PWD GOMAXPROCS=1 gitea -w $PWD/gitea -c $PWD/app.ini";
    folder.ok(&format!("mkdir gitea; {gitea} migrate; {gitea} admin user create --username editor --password {PASSWORD} --email editor@example.org"));
    let server = folder.spawn(&format!("{gitea} web > gitea.log 2>&1"));
    until("Gitea", || TcpStream::connect(("127.0.0.1", APP_PORT)).is_ok());
    folder.ok(&format!(
        r###"git init -q -b main work; cd work; git config user.name test; git config user.email test@example.org
        for part in $(seq 30); do echo "## Part $part"; seq -s ' tea ' 150; done > README.md
        for number in $(seq 30); do seq $number 3 6000 > file$((number % 3)).c; git add .; git commit -qm "Change $number"; done
        git push -q http://editor:{PASSWORD}@127.0.0.1:{APP_PORT}/editor/tea.git main"###
    ));
    server
}
