# Example alerts for replicafs. Scrape --http-listen of both nodes in a job named "replicafs", and
# name this file under rule_files in prometheus.yml. `replicactl status` says what to do about each.
groups:
  - name: replicafs
    rules:
      - alert: ReplicafsNodeDown
        expr: up{job="replicafs"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "replicad on {{ $labels.instance }} does not answer"

      # This takes directories of the same name for one. If unrelated pairs share a name, give each
      # pair's targets a label and add it to "by".
      - alert: ReplicafsNotServed
        expr: max by (job, directory) (replicafs_serving) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No node serves {{ $labels.directory }}"

      - alert: ReplicafsCritical
        expr: replicafs_health{health="critical"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.directory }} on {{ $labels.instance }} has no quorum, has failed or diverged, hangs, is damaged, or waits for its peer"

      - alert: ReplicafsOneCopy
        expr: replicafs_health{health="at-risk"} == 1 unless ignoring (health, state) replicafs_state{state=~"unpaired|resyncing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.directory }} has only one current copy, and no resync is running"

      - alert: ReplicafsUnpaired
        expr: replicafs_state{state="unpaired"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.directory }} on {{ $labels.instance }} is not replicated"

      - alert: ReplicafsResyncStalled
        expr: replicafs_state{state="resyncing"} == 1 unless ignoring (state) changes(replicafs_resync_done_bytes[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The resync of {{ $labels.directory }} makes no progress"

      - alert: ReplicafsWitnessUnreachable
        expr: replicafs_witness_reachable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the witness of {{ $labels.directory }}, so failover is not automatic"

      # A pair that has no witness always has this health.
      - alert: ReplicafsProblem
        expr: replicafs_health{health="warning"} == 1 unless ignoring (health) (replicafs_witness_reachable == 0 or replicafs_space_nearly_full == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.directory }} on {{ $labels.instance }} is in sync, but has a problem or no automatic failover"

      - alert: ReplicafsBlocksRepaired
        expr: increase(replicafs_blocks_repaired_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Damaged blocks of {{ $labels.directory }} were mended on {{ $labels.instance }}: check its disk"

      # For the default verify-interval of one hour.
      - alert: ReplicafsVerifyOverdue
        expr: time() - replicafs_last_verify_timestamp_seconds > 86400 and ignoring (role) replicafs_role{role="primary"} == 1 and ignoring (state) replicafs_state{state="in-sync"} == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "The copies of {{ $labels.directory }} have not been compared for a day"

      # The second part is for a disk that runs out before the quota, or the secondary's.
      - alert: ReplicafsSpaceLow
        expr: replicafs_space_free_bytes / replicafs_space_size_bytes < 0.1 or (replicafs_space_free_bytes / replicafs_space_size_bytes and replicafs_space_nearly_full == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.directory }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} of its space left"

      - alert: ReplicafsFull
        expr: replicafs_space_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.directory }} on {{ $labels.instance }} is full, or at its quota: guests cannot write new data"

      - alert: ReplicafsLogFull
        expr: avg_over_time(replicafs_log_used_ratio[5m]) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The log of {{ $labels.directory }} on {{ $labels.instance }} stays full: the data disk holds writes back"

      - alert: ReplicafsWritesSlow
        expr: rate(replicafs_change_seconds_total[5m]) / rate(replicafs_changes_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.directory }} take {{ $value | humanizeDuration }} on average"
