# promtool test rules deploy/test/alerts.yaml
# Node a is well and b has every trouble but being down, which c is.
rule_files: [../alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="kvd",instance="a"}', values: 1+0x20}
      - {series: 'up{job="kvd",instance="c"}', values: 0+0x20}
      - {series: 'kvd_has_leader{job="kvd",instance="a"}', values: 1+0x20}
      - {series: 'kvd_has_leader{job="kvd",instance="b"}', values: 0+0x20}
      - {series: 'kvd_leader_changes_total{job="kvd",instance="a"}', values: 9+0x20}
      - {series: 'kvd_leader_changes_total{job="kvd",instance="b"}', values: 0+1x20}
      - {series: 'kvd_raft_commit_index{job="kvd",instance="a"}', values: 10+100x20}
      - {series: 'kvd_raft_commit_index{job="kvd",instance="b"}', values: 10+0x20}
      - {series: 'kvd_raft_applied_index{job="kvd",instance="a"}', values: 0+100x20}
      - {series: 'kvd_raft_applied_index{job="kvd",instance="b"}', values: 10+0x20}
      - {series: 'kvd_fsync_seconds_bucket{job="kvd",instance="a",file="log",le="0.064"}', values: 0+100x20}
      - {series: 'kvd_fsync_seconds_bucket{job="kvd",instance="a",file="log",le="+Inf"}', values: 0+100x20}
      - {series: 'kvd_fsync_seconds_bucket{job="kvd",instance="b",file="log",le="0.512"}', values: 0+100x20}
      - {series: 'kvd_fsync_seconds_bucket{job="kvd",instance="b",file="log",le="+Inf"}', values: 0+100x20}
      - {series: 'kvd_store_live_bytes{job="kvd",instance="a"}', values: 80+0x20}
      - {series: 'kvd_store_live_bytes{job="kvd",instance="b"}', values: 90+0x20}
      - {series: 'kvd_store_quota_bytes{job="kvd",instance="a"}', values: 100+0x20}
      - {series: 'kvd_store_quota_bytes{job="kvd",instance="b"}', values: 100+0x20}
      - {series: 'kvd_connections_dropped_total{job="kvd",instance="a",protocol="shp",reason="stalled"}', values: 0+1x20}
      - {series: 'kvd_connections_dropped_total{job="kvd",instance="b",protocol="shp",reason="stalled"}', values: 0+600x20}
      - {series: 'kvd_disk_low{job="kvd",instance="a"}', values: 0+0x20}
      - {series: 'kvd_disk_low{job="kvd",instance="b"}', values: 0+0x20}
      - {series: 'kvd_disk_bytes{job="kvd",instance="a"}', values: 100+0x20}
      - {series: 'kvd_disk_bytes{job="kvd",instance="b"}', values: 100+0x20}
      - {series: 'kvd_disk_free_bytes{job="kvd",instance="a"}', values: 5+0x20}
      - {series: 'kvd_disk_free_bytes{job="kvd",instance="b"}', values: 5+0x20}
      - {series: 'kvd_store_reusable_bytes{job="kvd",instance="a"}', values: 30+0x20}
      - {series: 'kvd_store_reusable_bytes{job="kvd",instance="b"}', values: 1+0x20}
      - {series: 'kvd_disk_refused_writes_total{job="kvd",instance="a"}', values: 7+0x20}
      - {series: 'kvd_disk_refused_writes_total{job="kvd",instance="b"}', values: 0+1x20}
      - {series: 'kvd_store_damaged{job="kvd",instance="a"}', values: 0+0x20}
      - {series: 'kvd_store_damaged{job="kvd",instance="b"}', values: 1+0x20}
      - {series: 'kvd_log_damaged{job="kvd",instance="a"}', values: 0+0x20}
      - {series: 'kvd_log_damaged{job="kvd",instance="b"}', values: 0+0x20}
      - {series: 'kvd_tls_certificate_near_expiry{job="kvd",instance="a"}', values: 0+0x20}
      - {series: 'kvd_tls_certificate_near_expiry{job="kvd",instance="b"}', values: 1+0x20}
      - {series: 'kvd_tls_certificate_expiry_timestamp_seconds{job="kvd",instance="a"}', values: 9000000+0x20}
      - {series: 'kvd_tls_certificate_expiry_timestamp_seconds{job="kvd",instance="b"}', values: 600+0x20}
      - {series: 'kvd_log_lines_dropped_total{job="kvd",instance="a"}', values: 5+0x20}
      - {series: 'kvd_log_lines_dropped_total{job="kvd",instance="b"}', values: 0+1x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="KvdNodeDown",instance="c"}', value: 1}
          - {labels: '{alertname="KvdNoLeader",instance="b"}', value: 1}
          - {labels: '{alertname="KvdLeaderChangesOften",instance="b"}', value: 1}
          - {labels: '{alertname="KvdNodeFallsBehind",instance="b"}', value: 1}
          - {labels: '{alertname="KvdSlowDisk",instance="b"}', value: 1}
          - {labels: '{alertname="KvdStoreNearlyFull",instance="b"}', value: 1}
          - {labels: '{alertname="KvdDropsConnections",instance="b"}', value: 1}
          - {labels: '{alertname="KvdDiskNearlyFull",instance="b"}', value: 1}
          - {labels: '{alertname="KvdDiskRefusesWrites",instance="b"}', value: 1}
          - {labels: '{alertname="KvdFileDamaged",instance="b"}', value: 1}
          - {labels: '{alertname="KvdCertificateNearExpiry",instance="b"}', value: 1}
          - {labels: '{alertname="KvdCertificateExpired",instance="b"}', value: 1}
          - {labels: '{alertname="KvdDropsLogLines",instance="b"}', value: 1}
