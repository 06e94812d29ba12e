# Example Prometheus rules. They expect one job, named kvd, that scrapes every node of one cluster.
groups:
  - name: kvd
    rules:
      - alert: KvdNodeDown
        expr: up{job="kvd"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: KvdNoLeader
        expr: kvd_has_leader == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no leader, and so refuses reads and writes."

      - alert: KvdLeaderChangesOften
        expr: increase(kvd_leader_changes_total[15m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps seeing new leaders. Look at disks, processors and the network."

      - alert: KvdNodeFallsBehind
        # Nodes are scraped at different moments, so each is held against the cluster of a minute ago.
        expr: kvd_raft_applied_index < on (job) group_left max by (job) (kvd_raft_commit_index offset 1m)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is more than a minute behind."

      - alert: KvdSlowDisk
        expr: histogram_quantile(0.99, rate(kvd_fsync_seconds_bucket{file="log"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Log writes on {{ $labels.instance }} take over 100 ms at the 99th percentile."

      - alert: KvdStoreNearlyFull
        expr: kvd_store_live_bytes / kvd_store_quota_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near --max-store-bytes, past which writes are refused."

      - alert: KvdDropsConnections
        expr: sum without (protocol) (rate(kvd_connections_dropped_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps closing connections: {{ $labels.reason }}."

      - alert: KvdDiskNearlyFull
        # The node's own mark is a few hundred MiB, which is little notice on a large disk.
        expr: kvd_disk_low == 1 or (kvd_disk_free_bytes + kvd_store_reusable_bytes) / kvd_disk_bytes < 0.1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full. When it is, the cluster refuses writes."

      - alert: KvdDiskRefusesWrites
        expr: increase(kvd_disk_refused_writes_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, because its disk or a voter's is full."

      - alert: KvdFileDamaged
        expr: kvd_store_damaged == 1 or kvd_log_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: "A file of {{ $labels.instance }} is damaged. Do not restart the node; its log says what to do."

      - alert: KvdCertificateNearExpiry
        expr: kvd_tls_certificate_near_expiry == 1
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} is near expiry. Replace it and send SIGHUP."

      - alert: KvdCertificateExpired
        expr: kvd_tls_certificate_expiry_timestamp_seconds < time()
        labels: {severity: critical}
        annotations:
          summary: "A certificate of {{ $labels.instance }} has expired, so clients refuse the node."

      - alert: KvdDropsLogLines
        expr: increase(kvd_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops log lines: its standard error is closed, full or unread."
