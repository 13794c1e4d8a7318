# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a calm site raises nothing, though newcomers are shed for a moment
    interval: 1m
    input_series:
      - { series: 'up{job="botbuster"}', values: 1x30 }
      - { series: botbuster_problems, values: 0x10 1 0x19 }
      - { series: 'botbuster_verdict{verdict="doubt"}', values: 1x30 }
      - { series: 'botbuster_verdict{verdict="attack"}', values: 0x30 }
      - { series: 'botbuster_application_condition{condition="strained"}', values: 0x10 1 1 0x18 }
      - { series: 'botbuster_governed_requests_total{visitors="earlier",fate="served"}', values: 0+100x30 }
      - { series: 'botbuster_governed_requests_total{visitors="earlier",fate="shed"}', values: 0+1x30 }
      - { series: 'botbuster_governed_requests_total{visitors="new",fate="shed"}', values: 0+900x30 }
      - { series: botbuster_lines_total, values: 0+100x30 }
      - { series: botbuster_unread_lines_total, values: 0+1x30 }
    promql_expr_test:
      - { expr: 'count(count_over_time(ALERTS{alertstate="firing"}[30m]))', eval_time: 30m, exp_samples: [] }
  - name: each trouble raises its alert
    interval: 1m
    input_series:
      - { series: 'up{job="botbuster"}', values: 0x30 }
      - { series: botbuster_problems, values: 1x30 }
      - { series: 'botbuster_verdict{verdict="attack"}', values: 1x30 }
      - { series: 'botbuster_application_condition{condition="strained"}', values: 1x30 }
      - { series: 'botbuster_application_condition{condition="failing"}', values: 1x30 }
      - { series: 'botbuster_governed_requests_total{visitors="earlier",fate="served"}', values: 0+90x30 }
      - { series: 'botbuster_governed_requests_total{visitors="earlier",fate="shed"}', values: 0+10x30 }
      - { series: botbuster_lines_total, values: 0+100x30 }
      - { series: botbuster_unread_lines_total, values: 0+10x30 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertstate="firing"})', eval_time: 30m, exp_samples: [{ labels: "{}", value: 7 }] }
