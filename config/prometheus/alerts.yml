groups:
  - name: fetchyard
    rules:
      - alert: FetchyardDown
        expr: up{job=~"fetchyard.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the process and the API key."

      - alert: FetchyardNotReady
        expr: fetchyard_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses batches. Its store is full or out of reach."

      - alert: FetchyardQueueStalled
        # Every node reports the whole queue, so it is taken once, not added up. Jobs that wait for a time are not stalled.
        expr: >
          max by (job) (fetchyard_jobs_queued - fetchyard_jobs_sleeping) > 0
          and sum by (job) (rate(fetchyard_jobs_completed_total[10m])) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} jobs wait and none finishes. Look for a paused batch, and at /v1/hosts."

      - alert: FetchyardJobsFailing
        expr: >
          sum by (job) (rate(fetchyard_jobs_completed_total{outcome!~"ok|cancelled"}[5m]))
          / sum by (job) (rate(fetchyard_jobs_completed_total{outcome!="cancelled"}[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of jobs fail."

      - alert: FetchyardRefusingWork
        expr: >
          sum by (job, reason) (rate(fetchyard_rejected_total{reason=~"queue_full|too_many_callers|store_full"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Callers are being turned away with {{ $labels.reason }}."

      - alert: FetchyardWorkerSetAside
        expr: fetchyard_worker_slots == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Worker {{ $labels.worker }} is set aside. /v1/pools on {{ $labels.instance }} says why."

      - alert: FetchyardDeliveriesFailing
        expr: >
          sum by (job, channel) (increase(fetchyard_deliveries_total{outcome="failed"}[1h]))
          > sum by (job, channel) (increase(fetchyard_deliveries_total{outcome="delivered"}[1h]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Most {{ $labels.channel }} deliveries fail. A batch's status has the last error."

      - alert: FetchyardDownloadsHeld
        expr: fetchyard_downloads_held == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store files. Check its disk and its bucket."

      - alert: FetchyardResolverFailing
        expr: rate(fetchyard_throttled_total{reason="dns"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Jobs on {{ $labels.instance }} wait for its name server."
