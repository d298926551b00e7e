# For `promtool test rules`. In each case only the instance or directory "bad" may alert.
rule_files: [../../../dist/prometheus/replicafs-alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="replicafs", instance="bad"}', values: 0x20}
      - {series: 'up{job="replicafs", instance="good"}', values: 1x20}
      - {series: 'up{job="other", instance="other"}', values: 0x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="ReplicafsNodeDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_serving{directory="bad", instance="a"}', values: 0x20}
      - {series: 'replicafs_serving{directory="bad", instance="b"}', values: 0x20}
      - {series: 'replicafs_serving{directory="good", instance="a"}', values: 0x20}
      - {series: 'replicafs_serving{directory="good", instance="b"}', values: 1x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsNotServed", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_health{directory="bad", health="critical"}', values: 1x20}
      - {series: 'replicafs_health{directory="brief", health="critical"}', values: 0 0 0 0 0 1}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsCritical", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_health{directory="bad", health="at-risk"}', values: 1x20}
      - {series: 'replicafs_state{directory="bad", state="resyncing"}', values: 0x20}
      - {series: 'replicafs_health{directory="mending", health="at-risk"}', values: 1x20}
      - {series: 'replicafs_state{directory="mending", state="resyncing"}', values: 1x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsOneCopy", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_state{directory="bad", state="unpaired"}', values: 1x70}
      - {series: 'replicafs_state{directory="good", state="unpaired"}', values: 1x30 0x40}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsUnpaired", alertstate="firing"})
        eval_time: 70m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_state{directory="bad", state="resyncing"}', values: 1x20}
      - {series: 'replicafs_resync_done_bytes{directory="bad"}', values: 5x20}
      - {series: 'replicafs_state{directory="good", state="resyncing"}', values: 1x20}
      - {series: 'replicafs_resync_done_bytes{directory="good"}', values: 0+5x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsResyncStalled", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_witness_reachable{directory="bad"}', values: 0x20}
      - {series: 'replicafs_witness_reachable{directory="good"}', values: 1x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsWitnessUnreachable", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_health{directory="bad", health="warning"}', values: 1x20}
      - {series: 'replicafs_witness_reachable{directory="bad"}', values: 1x20}
      - {series: 'replicafs_health{directory="told", health="warning"}', values: 1x20}
      - {series: 'replicafs_witness_reachable{directory="told"}', values: 0x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsProblem", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_blocks_repaired_total{directory="bad"}', values: 0x5 1x5}
      - {series: 'replicafs_blocks_repaired_total{directory="good"}', values: 3x10}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsBlocksRepaired", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_last_verify_timestamp_seconds{directory="bad"}', values: -90000x130}
      - {series: 'replicafs_role{directory="bad", role="primary"}', values: 1x130}
      - {series: 'replicafs_state{directory="bad", state="in-sync"}', values: 1x130}
      - {series: 'replicafs_last_verify_timestamp_seconds{directory="good"}', values: 0x130}
      - {series: 'replicafs_role{directory="good", role="primary"}', values: 1x130}
      - {series: 'replicafs_state{directory="good", state="in-sync"}', values: 1x130}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsVerifyOverdue", alertstate="firing"})
        eval_time: 130m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_space_free_bytes{directory="bad"}', values: 9x20}
      - {series: 'replicafs_space_size_bytes{directory="bad"}', values: 100x20}
      - {series: 'replicafs_space_free_bytes{directory="good"}', values: 11x20}
      - {series: 'replicafs_space_size_bytes{directory="good"}', values: 100x20}
      - {series: 'replicafs_space_nearly_full{directory="good"}', values: 0x20}
      - {series: 'replicafs_space_free_bytes{directory="quota"}', values: 50x20}
      - {series: 'replicafs_space_size_bytes{directory="quota"}', values: 100x20}
      - {series: 'replicafs_space_nearly_full{directory="quota"}', values: 1x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsSpaceLow", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{directory="bad"}', value: 1}, {labels: '{directory="quota"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_space_full{directory="bad"}', values: 1x20}
      - {series: 'replicafs_space_nearly_full{directory="bad"}', values: 1x20}
      - {series: 'replicafs_health{directory="bad", health="warning"}', values: 1x20}
      - {series: 'replicafs_space_full{directory="good"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, directory) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="ReplicafsFull", directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_log_used_ratio{directory="bad"}', values: 0.95x20}
      - {series: 'replicafs_log_used_ratio{directory="good"}', values: 0.5x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsLogFull", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'replicafs_change_seconds_total{directory="bad"}', values: 0+20x20}
      - {series: 'replicafs_changes_total{directory="bad"}', values: 0+100x20}
      - {series: 'replicafs_change_seconds_total{directory="good"}', values: 0+1x20}
      - {series: 'replicafs_changes_total{directory="good"}', values: 0+100x20}
      - {series: 'replicafs_change_seconds_total{directory="idle"}', values: 0x20}
      - {series: 'replicafs_changes_total{directory="idle"}', values: 0x20}
    promql_expr_test:
      - expr: count by (directory) (ALERTS{alertname="ReplicafsWritesSlow", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{directory="bad"}', value: 1}]
