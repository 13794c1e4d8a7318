//! Real servers log known requests, and `parse` gives them back.

use crate::common::{Folder, json_lines};

/// The sender's address, the method, the target, and curl's further arguments.
const REQUESTS: [(&str, &str, &str, &str); 7] = [
    ("127.0.0.2", "GET", "/", ""),
    ("127.0.0.3", "POST", "/cart/add?a=1&b=%C3%A9", "-d x"),
    ("127.0.0.4", "GET", r#"/say"hi"\there"#, r#"-A '" 200 5 "-" "\' -e '"'"#),
    ("127.0.0.5", "GET", "/user", r#"-u 'x [01/Jan/2020] "GET /fake" - 192.0.2.9 - y:secret'"#),
    ("127.0.0.6", "GET", "/forged", "-H 'X-Forwarded-For: 192.0.2.9'"),
    ("127.0.0.7", "PURGE", "/a|b,c;{d}", "-A $'caf\\xe9\\t'"),
    ("::1", "DELETE", "/six", ""),
];

/// Starts a server on port 8080 with `start`, sends the requests, and parses each of `logs`.
fn check(folder: &Folder, start: &str, logs: &[&str]) {
    let mut script = format!("{start}\nuntil ss -Hltn | grep -q :8080; do sleep 0.1; done\n");
    for (client, method, target, more) in REQUESTS {
        let server = if client == "::1" { "[::1]" } else { "127.0.0.1" };
        script += &format!(
            "curl -sSg --noproxy '*' -m 10 -o /dev/null --interface {client} -X {method} --request-target '{target}' {more} http://{server}:8080; sleep 0.05\n"
        );
    }
    let began = jiff::Timestamp::now().as_second();
    folder.isolated(&(script + "sleep 1"));
    let period = began - 1..=jiff::Timestamp::now().as_second();
    for log in logs {
        let parsed = json_lines(&folder.ok(&format!("botbuster parse {log}")));
        assert_eq!(parsed.len(), REQUESTS.len(), "{}", folder.read(log.split(' ').next().unwrap()));
        for (got, (client, method, target, _)) in parsed.iter().zip(REQUESTS) {
            assert_eq!([&got["client"], &got["method"], &got["target"]], [client, method, target], "{log}");
            assert!(period.contains(&got["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second()));
        }
    }
}

#[test]
fn nginx() {
    let (folder, own) = (Folder::new(), "$msec|$remote_user|$request_method|$request_uri|$remote_addr");
    let json =
        r#"'{"time":"$time_iso8601","agent":"$http_user_agent","remote_addr":"$remote_addr","request":"$request"}'"#;
    folder.write(
        "nginx.conf",
        format!(
            "pid nginx.pid; events {{}} http {{
               log_format own '{own}'; log_format json escape=json {json}; log_format careless {json};
               access_log a.log; access_log own.log own; access_log json.log json; access_log careless.log careless;
               server {{ listen 8080; listen [::]:8080; return 200; }} }}"
        ),
    );
    let own = format!("own.log --log-format '{own}'");
    check(&folder, "nginx -e error.log -p $PWD -c nginx.conf", &["a.log", "json.log", "careless.log", &own]);
}

#[test]
fn apache() {
    let folder = Folder::new();
    let vhost = r#""%v:%p %h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\"""#;
    let own = r#""%{sec}t \"%{User-Agent}i\" %a \"%r\"""#;
    let modules = ["mpm_prefork", "authz_core"]
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
        .concat();
    folder.write(
        "apache.conf",
        format!(
            "{modules}ServerName shop.example\nListen 8080\nPidFile pid\nErrorLog error.log\nUser nobody\nGroup nogroup\n\
             CustomLog a.log {vhost}\nCustomLog own.log {own}\n"
        ),
    );
    let logs = ["a.log", &format!("a.log --log-format '{vhost}'"), &format!("own.log --log-format '{own}'")];
    check(&folder, "apache2 -d $PWD -f apache.conf -X &", &logs);
}

#[test]
fn haproxy() {
    let folder = Folder::new();
    folder.write(
        "haproxy.cfg",
        "frontend web\n mode http\n timeout client 5s\n bind :::8080 v4v6\n option httplog\n log stdout format rfc3164 local0\n \
         log stderr format rfc5424 local0\n capture request header User-Agent len 64\n http-request return status 200\n",
    );
    check(&folder, "haproxy -db -f haproxy.cfg > a.log 2> b.log &", &["a.log", "b.log"]);
}

#[test]
fn caddy() {
    let folder = Folder::new();
    folder.write("Caddyfile", "{\n admin off\n}\n:8080 {\n log\n respond 200\n}\n");
    check(&folder, "HOME=$PWD caddy run --config Caddyfile 2> a.log &", &["a.log"]);
}
