# promtool test rules config/prometheus/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a node that is down, and one that is not ready, but not for one scrape
    interval: 1m
    input_series:
      - { series: 'up{job="fetchyard",instance="a"}', values: 1 0 1 0x10 }
      - { series: 'up{job="other",instance="c"}', values: 0x13 }
      - { series: 'fetchyard_ready{job="fetchyard",instance="b"}', values: 1 0 1 0x10 }
    alert_rule_test:
      - { alertname: FetchyardDown, eval_time: 2m }
      - { alertname: FetchyardNotReady, eval_time: 2m }
      - alertname: FetchyardDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: fetchyard, instance: a }
            exp_annotations: { summary: a cannot be scraped. Check the process and the API key. }
      - alertname: FetchyardNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: fetchyard, instance: b }
            exp_annotations: { summary: b refuses batches. Its store is full or out of reach. }

  - name: a queue is stalled only when no node finishes jobs, and it is counted once
    interval: 1m
    input_series:
      - { series: 'fetchyard_jobs_queued{job="fetchyard",instance="a"}', values: 500x60 }
      - { series: 'fetchyard_jobs_queued{job="fetchyard",instance="b"}', values: 500x60 }
      - { series: 'fetchyard_jobs_sleeping{job="fetchyard",instance="a"}', values: 0x60 }
      - { series: 'fetchyard_jobs_sleeping{job="fetchyard",instance="b"}', values: 0x60 }
      - { series: 'fetchyard_jobs_queued{job="delayed",instance="c"}', values: 500x60 }
      - { series: 'fetchyard_jobs_sleeping{job="delayed",instance="c"}', values: 500x60 }
      - { series: 'fetchyard_jobs_completed_total{job="delayed",instance="c",outcome="ok"}', values: 0x60 }
      - { series: 'fetchyard_jobs_completed_total{job="fetchyard",instance="a",outcome="ok"}', values: 0x60 }
      - series: 'fetchyard_jobs_completed_total{job="fetchyard",instance="b",outcome="ok"}'
        values: 0+1x29 30x30
    alert_rule_test:
      - { alertname: FetchyardQueueStalled, eval_time: 30m }
      - alertname: FetchyardQueueStalled
        eval_time: 55m
        exp_alerts:
          - exp_labels: { severity: warning, job: fetchyard }
            exp_annotations:
              summary: 500 jobs wait and none finishes. Look for a paused batch, and at /v1/hosts.

  - name: failures count, and cancelled jobs do not
    interval: 1m
    input_series:
      - { series: 'fetchyard_jobs_completed_total{job="fetchyard",outcome="ok"}', values: 0+60x40 }
      - { series: 'fetchyard_jobs_completed_total{job="fetchyard",outcome="cancelled"}', values: 0+600x40 }
      - { series: 'fetchyard_jobs_completed_total{job="fetchyard",outcome="dns"}', values: 0x19 0+60x20 }
    alert_rule_test:
      - { alertname: FetchyardJobsFailing, eval_time: 19m }
      - alertname: FetchyardJobsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, job: fetchyard }
            exp_annotations: { summary: 50% of jobs fail. }

  - name: overload is ours to fix, and bad input is not
    interval: 1m
    input_series:
      - { series: 'fetchyard_rejected_total{job="fetchyard",reason="queue_full"}', values: 0+5x20 }
      - { series: 'fetchyard_rejected_total{job="fetchyard",reason="invalid_input"}', values: 0+5x20 }
    alert_rule_test:
      - alertname: FetchyardRefusingWork
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: fetchyard, reason: queue_full }
            exp_annotations: { summary: Callers are being turned away with queue_full. }

  - name: a worker that is set aside
    interval: 1m
    input_series:
      - { series: 'fetchyard_worker_slots{instance="a",worker="egress/1"}', values: 16x10 }
      - { series: 'fetchyard_worker_slots{instance="a",worker="egress/2"}', values: 16 0x9 }
    alert_rule_test:
      - alertname: FetchyardWorkerSetAside
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, worker: egress/2 }
            exp_annotations: { summary: Worker egress/2 is set aside. /v1/pools on a says why. }

  - name: deliveries, downloads and the resolver
    interval: 1m
    input_series:
      - {
          series: 'fetchyard_deliveries_total{job="fetchyard",channel="push",outcome="failed"}',
          values: 0+2x30,
        }
      - {
          series: 'fetchyard_deliveries_total{job="fetchyard",channel="push",outcome="delivered"}',
          values: 0+1x30,
        }
      - {
          series: 'fetchyard_deliveries_total{job="fetchyard",channel="callback",outcome="failed"}',
          values: 0+1x30,
        }
      - {
          series: 'fetchyard_deliveries_total{job="fetchyard",channel="callback",outcome="delivered"}',
          values: 0+9x30,
        }
      - { series: 'fetchyard_downloads_held{instance="a"}', values: 0 1x29 }
      - { series: 'fetchyard_throttled_total{instance="a",reason="dns"}', values: 0+5x30 }
      - { series: 'fetchyard_throttled_total{instance="a",reason="quota"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: FetchyardDeliveriesFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, job: fetchyard, channel: push }
            exp_annotations: { summary: Most push deliveries fail. A batch's status has the last error. }
      - alertname: FetchyardDownloadsHeld
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: a cannot store files. Check its disk and its bucket. }
      - alertname: FetchyardResolverFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: dns }
            exp_annotations: { summary: Jobs on a wait for its name server. }
