# Prometheus alerts for gcblock. They expect a scrape job named "gcblock", and the group's default settings.
groups:
  - name: gcblock
    rules:
      - alert: GcblockDown
        expr: up{job="gcblock"} == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The sidecar does not answer. Its group evicts it when the grace period ends.

      - alert: GcblockHistoryOutOfReach
        expr: gcblock_margin < 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Some blocks cannot be restored until members return.

      - alert: GcblockHistoryAtRisk
        expr: gcblock_margin == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The loss of one more member would put blocks out of reach.

      # A pruned member lacks blocks for as long as a first archive takes, so that counts only once it stands still.
      - alert: GcblockHistoryHasHole
        expr: gcblock_archive_has_hole == 1 unless (changes(gcblock_archive_top_height[1h]) > 0 and gcblock_backlog_bytes > 0)
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: Some blocks are neither archived nor in the node. `gcblock status` names them.

      - alert: GcblockMarginReduced
        expr: gcblock_margin > 0 and gcblock_margin < gcblock_tolerance
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: The margin is below the group's tolerance. See `gcblock group members`.

      - alert: GcblockGroupStalled
        expr: gcblock_group_stalled == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Too few voters are online, so nothing is sealed or pruned.

      - alert: GcblockNodeDown
        expr: gcblock_node_up == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The Bitcoin node does not answer its sidecar.

      # A segment closes at 1,000 blocks at the latest, and is sealed 144 deep.
      - alert: GcblockArchiveBehind
        expr: gcblock_node_height - gcblock_archive_top_height > 1300 and changes(gcblock_archive_top_height[1h]) == 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Blocks are waiting to be archived, and none is. See `gcblock status`.

      - alert: GcblockRepairStuck
        expr: gcblock_segments_to_repair > 0 and increase(gcblock_repair_fetched_bytes_total[1h]) == 0 and changes(gcblock_stored_bytes[1h]) == 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: This member lacks fragments, and is not getting them.

      - alert: GcblockWarning
        expr: gcblock_warnings > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The sidecar has a warning, such as a full disk. See `gcblock status`.
