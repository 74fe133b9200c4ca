# promtool test rules alerts.test.yml
# In each case all is well for ten minutes, and then the fault begins.
rule_files: [alerts.yml]
tests:
  - input_series:
      - series: 'up{instance="box",job="weir"}'
        values: 1x9 0x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirDown, eval_time: 10m, exp_alerts: []}
      - alertname: WeirDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: weir, instance: box, severity: critical}
            exp_annotations:
              summary: weir on box does not answer.
              description: If weir status answers, forwarding goes on and only the services process is down. If not, check that the routers have gone round it. Then read journalctl -u weir.

  - input_series:
      - series: 'process_start_time_seconds{instance="box"}'
        values: 100x10 700x20
      - series: 'weir_build_info{instance="box",version="1"}'
        values: 1x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirRestarted, eval_time: 10m, exp_alerts: []}
      - alertname: WeirRestarted
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: weir on box has restarted.
              description: If nobody asked for that, journalctl -u weir says why.

  - input_series:
      - series: 'weir_port_up{instance="box",port="wan"}'
        values: 1x9 0x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirPortDown, eval_time: 10m, exp_alerts: []}
      - alertname: WeirPortDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {port: wan, instance: box, severity: critical}
            exp_annotations:
              summary: Port wan on box has no link.
              description: Check the cable, the optics and the neighbour's port.

  - input_series:
      - series: 'weir_link_received_packets_total{instance="box",link="down"}'
        values: 0+600x30
      - series: 'weir_link_sent_packets_total{instance="box",link="down"}'
        values: 0+600x10 6000x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirLinkNotSending, eval_time: 10m, exp_alerts: []}
      - alertname: WeirLinkNotSending
        eval_time: 14m
        exp_alerts:
          - exp_labels: {link: down, instance: box, severity: critical}
            exp_annotations:
              summary: Link down on box receives and sends nothing on.
              description: weir top shows why its packets are dropped.

  - input_series:
      - series: 'weir_port_missed_packets_total{instance="box",port="wan"}'
        values: 0+1x10 1000+1000x20
      - series: 'weir_port_received_packets_total{instance="box",port="wan"}'
        values: 0+100000x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirPortMissesPackets, eval_time: 10m, exp_alerts: []}
      - alertname: WeirPortMissesPackets
        eval_time: 17m
        exp_alerts:
          - exp_labels: {port: wan, instance: box, severity: warning}
            exp_annotations:
              summary: Port wan on box loses packets before weir can schedule them.
              description: Run weir doctor; if the cores are busy, add cores.

  - input_series:
      - series: 'weir_port_receive_errors_total{instance="box",port="wan"}'
        values: 0+1x10 1000+1000x20
      - series: 'weir_port_transmit_errors_total{instance="box",port="wan"}'
        values: 0x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirPortErrors, eval_time: 10m, exp_alerts: []}
      - alertname: WeirPortErrors
        eval_time: 17m
        exp_alerts:
          - exp_labels: {port: wan, instance: box, severity: warning}
            exp_annotations:
              summary: Port wan on box has errors.
              description: Check the optics and the MTU.

  - input_series:
      - series: 'weir_link_dropped_packets_total{instance="box",link="down",reason="port_stalled"}'
        values: 0x10 1000+1000x20
      - series: 'weir_link_dropped_packets_total{instance="box",link="down",reason="queue_full"}'
        values: 0+9000x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirUnplannedDrops, eval_time: 10m, exp_alerts: []}
      - alertname: WeirUnplannedDrops
        eval_time: 17m
        exp_alerts:
          - exp_labels: {link: down, reason: port_stalled, instance: box, severity: warning}
            exp_annotations:
              summary: Link down on box drops packets as port_stalled.
              description: No policy asked for these drops. docs/metrics.md explains the reason.

  - input_series:
      - series: 'weir_port_allocation_failures_total{instance="box",port="wan"}'
        values: 0x10 32x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirPoolEmpty, eval_time: 10m, exp_alerts: []}
      - alertname: WeirPoolEmpty
        eval_time: 11m
        exp_alerts:
          - exp_labels: {port: wan, instance: box, severity: warning}
            exp_annotations:
              summary: Port wan on box found no free packet buffer.
              description: Raise mbufs under [dpdk], or leave it out.

  - input_series:
      - series: 'weir_core_busy_seconds_total{instance="box",core="2"}'
        values: 0+30x10 358+58x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirCoreBusy, eval_time: 10m, exp_alerts: []}
      - alertname: WeirCoreBusy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {core: '2', instance: box, severity: warning}
            exp_annotations:
              summary: CPU 2 on box is seldom idle.
              description: If a port misses packets too, add cores or a box.

  - input_series:
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="priority",le="0.01"}'
        values: 0+1000x10 10900+900x20
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="priority",le="0.025"}'
        values: 0+1000x30
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="priority",le="+Inf"}'
        values: 0+1000x30
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="backlogged",le="0.01"}'
        values: 0x30
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="backlogged",le="0.025"}'
        values: 0+1000x30
      - series: 'weir_link_queue_delay_seconds_bucket{instance="box",link="down",lane="backlogged",le="+Inf"}'
        values: 0+1000x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirPriorityDelay, eval_time: 10m, exp_alerts: []}
      - alertname: WeirPriorityDelay
        eval_time: 23m
        exp_alerts:
          - exp_labels: {link: down, lane: priority, instance: box, severity: warning}
            exp_annotations:
              summary: Voice and games wait over 10 ms on link down of box.
              description: Look at the priority load, and at core isolation with weir doctor.

  - input_series:
      - series: 'weir_link_dropped_packets_total{instance="box",link="down",reason="admission_refused"}'
        values: 0x10 50+50x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirRefusesFlows, eval_time: 10m, exp_alerts: []}
      - alertname: WeirRefusesFlows
        eval_time: 27m
        exp_alerts:
          - exp_labels: {link: down, reason: admission_refused, instance: box, severity: warning}
            exp_annotations:
              summary: Link down on box is overloaded, and refuses new flows.
              description: Look for an attack with weir flows. If there is none, it needs more capacity.

  - input_series:
      - series: 'weir_link_longest_flow_wait_seconds{instance="box",link="down"}'
        values: 8x20 90x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirFlowsWait, eval_time: 20m, exp_alerts: []}
      - alertname: WeirFlowsWait
        eval_time: 38m
        exp_alerts:
          - exp_labels: {link: down, instance: box, severity: warning}
            exp_annotations:
              summary: Downloads on link down of box wait 1m 30s for a place.
              description: See who with weir flows --waiting. If it is no attack, the link or their site needs more capacity.

  - input_series:
      - series: 'weir_link_events_total{instance="box",link="down",event="flow_would_be_refused"}'
        values: 0x10 50+50x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirWouldRefuseFlows, eval_time: 10m, exp_alerts: []}
      - alertname: WeirWouldRefuseFlows
        eval_time: 27m
        exp_alerts:
          - exp_labels: {link: down, event: flow_would_be_refused, instance: box, severity: info}
            exp_annotations:
              summary: Link down on box would refuse flows if it were enforcing.
              description: Lower min_fair_rate or add capacity before enforcing.

  - input_series:
      - series: 'weir_link_events_total{instance="box",link="down",event="flow_list_full"}'
        values: 0+1x10 1000+1000x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirFlowListFull, eval_time: 10m, exp_alerts: []}
      - alertname: WeirFlowListFull
        eval_time: 17m
        exp_alerts:
          - exp_labels: {link: down, event: flow_list_full, instance: box, severity: warning}
            exp_annotations:
              summary: Link down on box has no room to protect new flows.
              description: Raise max_flows, or lower flow_timeout.

  - input_series:
      - series: 'weir_last_reload_successful{instance="box"}'
        values: 1x9 0x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirReloadFailed, eval_time: 10m, exp_alerts: []}
      - alertname: WeirReloadFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: weir on box could not reload, and runs its earlier configuration.
              description: weir status shows the error.

  - input_series:
      - series: 'weir_services_restarts_total{instance="box"}'
        values: 0x9 1x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirServicesRestarting, eval_time: 9m, exp_alerts: []}
      - alertname: WeirServicesRestarting
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: The services process of weir on box was restarted, and its BGP sessions with it.
              description: Forwarding went on. weir status shows why it ended.
      - {alertname: WeirServicesRestarting, eval_time: 30m, exp_alerts: []}

  - input_series:
      - series: 'weir_subscribers_bad_rows{instance="box"}'
        values: 0x9 3x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirSubscriberRowsBad, eval_time: 14m, exp_alerts: []}
      - alertname: WeirSubscriberRowsBad
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: weir on box has skipped 3 rows of its subscriber files, or used them only in part.
              description: weir check names each row, and what was done with it.

  - input_series:
      - series: 'weir_store_writable{instance="box"}'
        values: 1x9 0x20
      - series: 'weir_store_salvaged{instance="box"}'
        values: 0x9 1x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirStoreUnwritable, eval_time: 10m, exp_alerts: []}
      - alertname: WeirStoreUnwritable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: box, severity: critical}
            exp_annotations:
              summary: weir on box refuses changes and logins.
              description: Its store cannot be written. weir status says why.
      - {alertname: WeirStoreDamaged, eval_time: 9m, exp_alerts: []}
      - alertname: WeirStoreDamaged
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: weir on box started with a damaged store.
              description: Changes, logins and tokens may be missing. Have the billing system send its own again.

  - input_series:
      - series: 'weir_subscribers_from_last_good{instance="box"}'
        values: 0x9 1x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirSubscriberFilesBroken, eval_time: 10m, exp_alerts: []}
      - alertname: WeirSubscriberFilesBroken
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: box, severity: warning}
            exp_annotations:
              summary: weir on box started with the last good subscriber files.
              description: weir check lists the faults. Mend them and reload.

  - input_series:
      - series: 'weir_bgp_session_up{instance="box",neighbour="192.0.2.1"}'
        values: 1x9 0x20
    interval: 1m
    alert_rule_test:
      - {alertname: WeirBgpSessionDown, eval_time: 10m, exp_alerts: []}
      - alertname: WeirBgpSessionDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: box, neighbour: 192.0.2.1, severity: warning}
            exp_annotations:
              summary: weir on box has no BGP session with 192.0.2.1.
              description: Its routes no longer choose classes or labels. The router must open the connection.

  - input_series:
      - series: 'weir_radius_dropped_requests_total{instance="box",reason="wrong_authenticator"}'
        values: 0+1x30
      - series: 'weir_radius_dropped_requests_total{instance="box",reason="unknown_client"}'
        values: 0+1x30
      - series: 'weir_radius_dropped_requests_total{instance="box",reason="malformed"}'
        values: 0 1x30
    interval: 1m
    alert_rule_test:
      - {alertname: WeirRadiusDropsRequests, eval_time: 14m, exp_alerts: []}
      - alertname: WeirRadiusDropsRequests
        eval_time: 17m
        exp_alerts:
          - exp_labels: {instance: box, reason: wrong_authenticator, severity: warning}
            exp_annotations:
              summary: weir on box drops RADIUS requests (wrong_authenticator).
              description: Their logins are not in force. weir's log names the client.
