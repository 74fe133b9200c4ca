# Prometheus alert rules for weir. WeirDown expects the scrape job to be called weir.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: weir on {{ $labels.instance }} does not answer.
          description: If weir status answers, forwarding goes on and only the services process is down. If not, check that the routers have gone round it. Then read journalctl -u weir.

      - alert: WeirRestarted
        expr: changes(process_start_time_seconds[15m]) > 0 and on (instance) weir_build_info
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} has restarted.
          description: If nobody asked for that, journalctl -u weir says why.

      - alert: WeirPortDown
        expr: weir_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Port {{ $labels.port }} on {{ $labels.instance }} has no link.
          description: Check the cable, the optics and the neighbour's port.

      - alert: WeirLinkNotSending
        expr: >-
          rate(weir_link_received_packets_total[2m]) > 0
          and rate(weir_link_sent_packets_total[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Link {{ $labels.link }} on {{ $labels.instance }} receives and sends nothing on.
          description: weir top shows why its packets are dropped.

      - alert: WeirPortMissesPackets
        expr: >-
          rate(weir_port_missed_packets_total[5m])
          > 0.0001 * rate(weir_port_received_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Port {{ $labels.port }} on {{ $labels.instance }} loses packets before weir can schedule them.
          description: Run weir doctor; if the cores are busy, add cores.

      - alert: WeirPortErrors
        expr: >-
          rate(weir_port_receive_errors_total[5m])
          + rate(weir_port_transmit_errors_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Port {{ $labels.port }} on {{ $labels.instance }} has errors.
          description: Check the optics and the MTU.

      - alert: WeirUnplannedDrops
        expr: >-
          rate(weir_link_dropped_packets_total{reason=~"port_stalled|port_frame_size|core_behind|member_full"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} on {{ $labels.instance }} drops packets as {{ $labels.reason }}.
          description: No policy asked for these drops. docs/metrics.md explains the reason.

      - alert: WeirPoolEmpty
        expr: increase(weir_port_allocation_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Port {{ $labels.port }} on {{ $labels.instance }} found no free packet buffer.
          description: Raise mbufs under [dpdk], or leave it out.

      - alert: WeirCoreBusy
        expr: rate(weir_core_busy_seconds_total[5m]) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: CPU {{ $labels.core }} on {{ $labels.instance }} is seldom idle.
          description: If a port misses packets too, add cores or a box.

      - alert: WeirPriorityDelay
        expr: >-
          histogram_quantile(0.99,
          rate(weir_link_queue_delay_seconds_bucket{lane="priority"}[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Voice and games wait over 10 ms on link {{ $labels.link }} of {{ $labels.instance }}.
          description: Look at the priority load, and at core isolation with weir doctor.

      - alert: WeirRefusesFlows
        expr: rate(weir_link_dropped_packets_total{reason="admission_refused"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} on {{ $labels.instance }} is overloaded, and refuses new flows.
          description: Look for an attack with weir flows. If there is none, it needs more capacity.

      - alert: WeirFlowsWait
        expr: weir_link_longest_flow_wait_seconds > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Downloads on link {{ $labels.link }} of {{ $labels.instance }} wait {{ $value | humanizeDuration }} for a place.
          description: See who with weir flows --waiting. If it is no attack, the link or their site needs more capacity.

      - alert: WeirWouldRefuseFlows
        expr: rate(weir_link_events_total{event="flow_would_be_refused"}[5m]) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Link {{ $labels.link }} on {{ $labels.instance }} would refuse flows if it were enforcing.
          description: Lower min_fair_rate or add capacity before enforcing.

      - alert: WeirFlowListFull
        expr: rate(weir_link_events_total{event="flow_list_full"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} on {{ $labels.instance }} has no room to protect new flows.
          description: Raise max_flows, or lower flow_timeout.

      - alert: WeirServicesRestarting
        expr: increase(weir_services_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The services process of weir on {{ $labels.instance }} was restarted, and its BGP sessions with it.
          description: Forwarding went on. weir status shows why it ended.

      - alert: WeirReloadFailed
        expr: weir_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} could not reload, and runs its earlier configuration.
          description: weir status shows the error.

      - alert: WeirSubscriberRowsBad
        expr: weir_subscribers_bad_rows > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} has skipped {{ $value }} rows of its subscriber files, or used them only in part.
          description: weir check names each row, and what was done with it.

      - alert: WeirSubscriberFilesBroken
        expr: weir_subscribers_from_last_good == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} started with the last good subscriber files.
          description: weir check lists the faults. Mend them and reload.

      - alert: WeirStoreUnwritable
        expr: weir_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: weir on {{ $labels.instance }} refuses changes and logins.
          description: Its store cannot be written. weir status says why.

      - alert: WeirStoreDamaged
        expr: weir_store_salvaged == 1
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} started with a damaged store.
          description: Changes, logins and tokens may be missing. Have the billing system send its own again.

      - alert: WeirRadiusDropsRequests
        expr: rate(weir_radius_dropped_requests_total{reason=~"wrong_authenticator|malformed"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} drops RADIUS requests ({{ $labels.reason }}).
          description: Their logins are not in force. weir's log names the client.

      - alert: WeirBgpSessionDown
        expr: weir_bgp_session_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: weir on {{ $labels.instance }} has no BGP session with {{ $labels.neighbour }}.
          description: Its routes no longer choose classes or labels. The router must open the connection.
