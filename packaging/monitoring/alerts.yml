# Prometheus alert rules. They expect a scrape job named botbuster.
groups:
  - name: botbuster
    rules:
      - alert: BotbusterDown
        expr: up{job="botbuster"} == 0 or absent(up{job="botbuster"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: botbuster does not answer, so the site may not be protected.
      - alert: BotbusterNotProtecting
        expr: botbuster_problems > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Something keeps botbuster from protecting the site. Its /health says what.
      - alert: BotbusterVisitorsTurnedAway
        expr: |
          sum without (fate) (rate(botbuster_governed_requests_total{visitors="earlier", fate="shed"}[5m]))
            / sum without (fate) (rate(botbuster_governed_requests_total{visitors="earlier"}[5m])) > 0.05
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of the earlier visitors' requests are shed. The application needs more capacity.
      - alert: BotbusterApplicationFailing
        expr: botbuster_application_condition{condition="failing"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The application gives errors, or no answers.
      - alert: BotbusterApplicationStrained
        expr: botbuster_application_condition{condition="strained"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The application has been asked for more than it can do. Earlier visitors are served first.
      # A doubt may be a crowd that has just come, or a lasting scraper, so it wakes nobody.
      - alert: BotbusterAttack
        expr: botbuster_verdict{verdict="attack"} == 1
        labels: { severity: warning }
        annotations:
          summary: Bots are flooding the site.
      - alert: BotbusterLinesNotUnderstood
        expr: rate(botbuster_unread_lines_total[15m]) / rate(botbuster_lines_total[15m]) > 0.05
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of the log's lines cannot be read. `botbuster doctor` says why.
