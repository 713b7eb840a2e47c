# promtool test rules grafana/alerts.test.yml
#
# Series have one sample a minute. In most cases node a is in trouble, and node b comes close and must stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: a partner is lost and comes back
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_partner_lost_calls{instance="a", partner="north"}', values: 0 3 3 0}
      - {series: 'mcptt_relay_partner_lost_calls{instance="a", partner="south"}', values: 0x3}
    alert_rule_test:
      - {alertname: McpttPartnerLost, eval_time: 1m15s}
      - alertname: McpttPartnerLost
        eval_time: 1m30s
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=2", summary: "Partner north does not answer a. Calls affected: 3."}
      - {alertname: McpttPartnerLost, eval_time: 3m}

  - name: three outages are flapping, and one outage of many calls is not
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_partner_losses_total{instance="a", partner="north"}', values: 0x15 2x2 4x2 6x20}
      - {series: 'mcptt_relay_partner_calls{instance="a", partner="north"}', values: 2x42}
      - {series: 'mcptt_relay_partner_losses_total{instance="b", partner="north"}', values: 0x15 500x26}
      - {series: 'mcptt_relay_partner_calls{instance="b", partner="north"}', values: 500x16 1x25}
    alert_rule_test:
      - {alertname: McpttPartnerFlapping, eval_time: 21m}
      - alertname: McpttPartnerFlapping
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=3", summary: a keeps losing partner north and finding it again.}
      - {alertname: McpttPartnerFlapping, eval_time: 40m}

  - name: 90% on time is slow, and so is no answer at all; 96%, a few requests, or none are not
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="slow", outcome="granted", le="0.3"}', values: 0+40x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="slow", outcome="granted", le="0.5"}', values: 0+50x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="slow", outcome="queued", le="0.3"}', values: 0+50x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="good", outcome="granted", le="0.3"}', values: 0+96x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="quiet", outcome="granted", le="0.3"}', values: 0+1x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="idle", outcome="granted", le="0.3"}', values: 0x10}
      - {series: 'mcptt_relay_floor_unanswered_total{instance="a", partner="slow"}', values: 0+10x10}
      - {series: 'mcptt_relay_floor_unanswered_total{instance="a", partner="good"}', values: 0+4x10}
      - {series: 'mcptt_relay_floor_unanswered_total{instance="a", partner="quiet"}', values: 0+1x10}
      - {series: 'mcptt_relay_floor_unanswered_total{instance="a", partner="idle"}', values: 0x10}
      - {series: 'mcptt_relay_floor_unanswered_total{instance="a", partner="dead"}', values: 0+6x10}
      - {series: 'mcptt_relay_floor_access_seconds_bucket{instance="a", partner="dead", outcome="granted", le="0.3"}', values: 0x10}
    alert_rule_test:
      - {alertname: McpttFloorAccessSlow, eval_time: 2m}
      - alertname: McpttFloorAccessSlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: slow}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=4", summary: Only 90% of requests for partner slow on a are answered within 300 ms.}
          - exp_labels: {severity: critical, instance: a, partner: dead}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=4", summary: Only 0% of requests for partner dead on a are answered within 300 ms.}

  - name: 5% of speech lost is too much; 1%, or much of very little, is not
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_speech_lost_total{instance="a", partner="bad"}', values: 0+50x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="bad"}', values: 0+950x10}
      - {series: 'mcptt_relay_speech_lost_total{instance="a", partner="good"}', values: 0+10x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="good"}', values: 0+990x10}
      - {series: 'mcptt_relay_speech_lost_total{instance="a", partner="quiet"}', values: 0+10x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="quiet"}', values: 0+10x10}
    alert_rule_test:
      - {alertname: McpttSpeechLoss, eval_time: 2m}
      - alertname: McpttSpeechLoss
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, partner: bad}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=5", summary: 5% of the speech of partner bad does not reach a.}

  - name: jitter counts while speech comes, and not as the last word of a partner that is silent
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_speech_jitter_seconds{instance="a", partner="bad"}', values: 0.05x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="bad"}', values: 0+1000x10}
      - {series: 'mcptt_relay_speech_jitter_seconds{instance="a", partner="good"}', values: 0.02x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="good"}', values: 0+1000x10}
      - {series: 'mcptt_relay_speech_jitter_seconds{instance="a", partner="silent"}', values: 0.05x10}
      - {series: 'mcptt_relay_speech_received_total{instance="a", partner="silent"}', values: 0 1000x9}
    alert_rule_test:
      - {alertname: McpttSpeechJitter, eval_time: 3m}
      - alertname: McpttSpeechJitter
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, partner: bad}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=6", summary: The speech of partner bad reaches a with 50ms of jitter.}

  - name: steady drops count; routine ones, a trickle and one burst do not
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_dropped_total{instance="a", side="partner", reason="unknown_source"}', values: 0+3000x10}
      - {series: 'mcptt_relay_dropped_total{instance="b", side="partner", reason="echo"}', values: 0+3000x10}
      - {series: 'mcptt_relay_dropped_total{instance="b", side="local", reason="malformed"}', values: 0+30x10}
      - {series: 'mcptt_relay_dropped_total{instance="b", side="local", reason="too_long"}', values: 0 0 90000x8}
    alert_rule_test:
      - {alertname: McpttPacketsDropped, eval_time: 5m}
      - alertname: McpttPacketsDropped
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: partner, reason: unknown_source}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=7", summary: "a drops 50 packets a second on its partner side: unknown_source."}

  - name: receive buffers keep overflowing, or did so once
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_kernel_drops_total{instance="a", side="local"}', values: 0+60x10}
      - {series: 'mcptt_relay_kernel_drops_total{instance="b", side="local"}', values: 0 0 5000x8}
    alert_rule_test:
      - {alertname: McpttKernelDrops, eval_time: 3m}
      - alertname: McpttKernelDrops
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: local}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=8", summary: Receive buffers overflow on the local side of a.}

  - name: ports, calls and descriptors run low
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_port_sets{instance="a", side="local"}', values: 1800x6}
      - {series: 'mcptt_relay_port_sets_limit{instance="a", side="local"}', values: 2000x6}
      - {series: 'mcptt_relay_port_sets{instance="a", side="partner"}', values: 1600x6}
      - {series: 'mcptt_relay_port_sets_limit{instance="a", side="partner"}', values: 2000x6}
      - {series: 'mcptt_relay_calls{instance="a", role="controlling"}', values: 45x6}
      - {series: 'mcptt_relay_calls{instance="a", role="non-controlling"}', values: 40x6}
      - {series: 'mcptt_relay_calls_limit{instance="a"}', values: 100x6}
      - {series: 'mcptt_relay_calls{instance="b", role="controlling"}', values: 80x6}
      - {series: 'mcptt_relay_calls_limit{instance="b"}', values: 100x6}
      - {series: 'mcptt_relay_process_open_fds{instance="a"}', values: 950x6}
      - {series: 'mcptt_relay_process_max_fds{instance="a"}', values: 1000x6}
      - {series: 'mcptt_relay_process_open_fds{instance="b"}', values: 800x6}
      - {series: 'mcptt_relay_process_max_fds{instance="b"}', values: 1000x6}
    alert_rule_test:
      - {alertname: McpttPortsLow, eval_time: 4m}
      - {alertname: McpttCallsNearLimit, eval_time: 4m}
      - {alertname: McpttDescriptorsLow, eval_time: 4m}
      - alertname: McpttPortsLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: local}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=10", summary: a uses 90% of its local ports.}
      - alertname: McpttCallsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=11", summary: a runs 85% of the calls that it may.}
      - alertname: McpttDescriptorsLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=12", summary: a uses 95% of its file descriptors.}

  - name: a full node refuses calls; one that drains or stands by may
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_api_responses_total{instance="a", status="503"}', values: 0+1x20}
      - {series: 'mcptt_relay_serving{instance="a"}', values: 1x20}
      - {series: 'mcptt_relay_draining{instance="a"}', values: 0x20}
      - {series: 'mcptt_relay_api_responses_total{instance="drains", status="503"}', values: 0+1x20}
      - {series: 'mcptt_relay_serving{instance="drains"}', values: 1x20}
      - {series: 'mcptt_relay_draining{instance="drains"}', values: 1x20}
      - {series: 'mcptt_relay_api_responses_total{instance="standby", status="503"}', values: 0+1x20}
      - {series: 'mcptt_relay_serving{instance="standby"}', values: 0x20}
      - {series: 'mcptt_relay_draining{instance="standby"}', values: 0x20}
    alert_rule_test:
      - {alertname: McpttCallsRefused, eval_time: 2m}
      - alertname: McpttCallsRefused
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=13", summary: a answers its API with 503.}

  - name: the only node is down, and then gone from service discovery
    interval: 1m
    input_series:
      - {series: 'up{job="mcptt-relay", instance="a"}', values: 1 0 0 0 stale}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="a"}', values: 1 stale}
      - {series: 'up{job="other", instance="b"}', values: 0x8}
    alert_rule_test:
      - {alertname: McpttRelayDown, eval_time: 1m45s}
      - alertname: McpttRelayDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=14", summary: a does not answer Prometheus.}
      - alertname: McpttNoNodeServing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=17", summary: No node serves calls.}
      - {alertname: McpttRelayAbsent, eval_time: 5m}
      - alertname: McpttRelayAbsent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=15", summary: Prometheus has no target in the job mcptt-relay.}

  - name: a node keeps restarting, and another was upgraded
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_process_start_time_seconds{instance="a"}', values: 0 60 120 180x20}
      - {series: 'mcptt_relay_process_start_time_seconds{instance="b"}', values: 0 60x22}
    alert_rule_test:
      - {alertname: McpttRelayRestarting, eval_time: 2m}
      - alertname: McpttRelayRestarting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=16", summary: a started 3 times in 15 minutes.}
      - {alertname: McpttRelayRestarting, eval_time: 20m}

  - name: one pair fails over, one does not, one is split, and two nodes are in none
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="a1", pair="good"}', values: 1 stale}
      - {series: 'up{job="mcptt-relay", instance="a1", pair="good"}', values: 1 0 0}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="a2", pair="good"}', values: 0 1 1}
      - {series: 'up{job="mcptt-relay", instance="a2", pair="good"}', values: 1 1 1}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="b1", pair="stuck"}', values: 1 stale}
      - {series: 'up{job="mcptt-relay", instance="b1", pair="stuck"}', values: 1 0 0}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="b2", pair="stuck"}', values: 0 0 0}
      - {series: 'up{job="mcptt-relay", instance="b2", pair="stuck"}', values: 1 1 1}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="c1", pair="split"}', values: 1 1 1}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="c2", pair="split"}', values: 0 1 1}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="d"}', values: 1 1 1}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="e"}', values: 1 1 1}
    alert_rule_test:
      - {alertname: McpttNoNodeServing, eval_time: 1m15s}
      - {alertname: McpttBothNodesServing, eval_time: 1m15s}
      - alertname: McpttNoNodeServing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, pair: stuck}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=17", summary: No node of pair stuck serves calls.}
      - alertname: McpttBothNodesServing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, pair: split}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=18", summary: Both nodes of pair split claim its address.}

  - name: nodes name their own pair, and one that is down stays in it
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_node_info{job="mcptt-relay", instance="a1", pair="good"}', values: 1 stale}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="a1"}', values: 1 stale}
      - {series: 'up{job="mcptt-relay", instance="a1"}', values: 1 0x9}
      - {series: 'mcptt_relay_node_info{job="mcptt-relay", instance="a2", pair="good"}', values: 1x10}
      - {series: 'mcptt_relay_serving{job="mcptt-relay", instance="a2"}', values: 0 1x9}
      - {series: 'mcptt_relay_node_info{job="mcptt-relay", instance="b1", pair="dead"}', values: 1 stale}
      - {series: 'up{job="mcptt-relay", instance="b1"}', values: 1 0x9}
    alert_rule_test:
      - alertname: McpttNoNodeServing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, pair: dead}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=17", summary: No node of pair dead serves calls.}
      - {alertname: McpttBothNodesServing, eval_time: 10m}

  - name: the store is down and comes back
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_state_up{instance="a"}', values: 1 0 0 1}
      - {series: 'mcptt_relay_state_up{instance="b"}', values: 1x3}
    alert_rule_test:
      - {alertname: McpttStoreDown, eval_time: 1m15s}
      - alertname: McpttStoreDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=19", summary: a cannot save its calls.}
      - {alertname: McpttStoreDown, eval_time: 3m}

  - name: stored calls wait for their ports
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_state_stranded_calls{instance="a"}', values: 0 2 2 0}
    alert_rule_test:
      - {alertname: McpttCallsStranded, eval_time: 1m15s}
      - alertname: McpttCallsStranded
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=20", summary: a cannot open the ports of 2 stored calls.}
      - {alertname: McpttCallsStranded, eval_time: 3m}

  - name: standing calls do not start, until the configuration is read again
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_standing_calls_missing{instance="a"}', values: 0 2 2 0}
    alert_rule_test:
      - {alertname: McpttStandingCallsMissing, eval_time: 1m15s}
      - alertname: McpttStandingCallsMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=21", summary: a does not run 2 of its standing calls.}
      - {alertname: McpttStandingCallsMissing, eval_time: 3m}

  - name: one node cannot load its program
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_kernel_forwarding{instance="a"}', values: 0 0 0 1x5}
      - {series: 'mcptt_relay_kernel_forwarding{instance="b"}', values: 1x8}
    alert_rule_test:
      - alertname: McpttKernelForwardingOff
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=9", summary: a cannot forward speech in the kernel.}
      - {alertname: McpttKernelForwardingOff, eval_time: 5m}

  - name: the link of a bearer goes for some minutes
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_bearers_without_interface{instance="a",side="local"}', values: 0 2 2 2 0x5}
      - {series: 'mcptt_relay_bearers_without_interface{instance="a",side="partner"}', values: 0x9}
    alert_rule_test:
      - alertname: McpttBearerWithoutInterface
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, side: local}
            exp_annotations:
              runbook_url: "/d/mcptt-relay-runbook?viewPanel=36"
              summary: a has no interface for the multicast bearers of its local side.
      - {alertname: McpttBearerWithoutInterface, eval_time: 5m}

  - name: the talk history loses records once
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_history_lost_total{instance="a"}', values: 0 0 7x20}
      - {series: 'mcptt_relay_history_lost_total{instance="b"}', values: 7x22}
    alert_rule_test:
      - alertname: McpttHistoryLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=22", summary: a has lost records of its talk history.}
      - {alertname: McpttHistoryLost, eval_time: 20m}

  - name: an emergency waits behind a talker; a routine request may, and so may an emergency for T3
    interval: 15s
    input_series:
      - {series: 'mcptt_relay_floor_longest_wait_seconds{instance="a", partner="north", urgency="emergency"}', values: 0 8 0}
      - {series: 'mcptt_relay_floor_longest_wait_seconds{instance="b", partner="north", urgency="emergency"}', values: 0 3 0}
      - {series: 'mcptt_relay_floor_longest_wait_seconds{instance="b", partner="north", urgency="routine"}', values: 90x2}
    alert_rule_test:
      - alertname: McpttEmergencyWaiting
        eval_time: 15s
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=23", summary: An emergency has waited for the floor for 8s on a.}
      - {alertname: McpttEmergencyWaiting, eval_time: 30s}

  - name: one late emergency among many good presses is too many, and one in 200 emergencies is not
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_floor_presses_total{instance="a", partner="north", urgency="routine", result="in_time"}', values: 0+80x30}
      - {series: 'mcptt_relay_floor_presses_total{instance="a", partner="north", urgency="emergency", result="late"}', values: 0 0 1x28}
      - {series: 'mcptt_relay_floor_presses_total{instance="b", partner="north", urgency="emergency", result="late"}', values: 0 0 1x28}
      - {series: 'mcptt_relay_floor_presses_total{instance="b", partner="north", urgency="emergency", result="in_time"}', values: 0+100x30}
    alert_rule_test:
      - alertname: McpttEmergencyAccessSlow
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=24", summary: Under 99% of emergencies for partner north on a are granted within 300 ms.}
      - {alertname: McpttEmergencyAccessSlow, eval_time: 20m}

  - name: a partner refuses every request until it grants one; one that has no calls left is forgotten
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_floor_failures_in_a_row{instance="a", partner="north", failure="refused"}', values: 2 3 0}
      - {series: 'mcptt_relay_partner_calls{instance="a", partner="north"}', values: 1x2}
      - {series: 'mcptt_relay_floor_failures_in_a_row{instance="b", partner="north", failure="refused"}', values: 40x2}
      - {series: 'mcptt_relay_partner_calls{instance="b", partner="north"}', values: 0x2}
    alert_rule_test:
      - {alertname: McpttPartnerRefuses, eval_time: 0m}
      - alertname: McpttPartnerRefuses
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=25", summary: "Partner north refuses every request of a: 3 in a row."}
      - {alertname: McpttPartnerRefuses, eval_time: 2m}

  - name: two late presses a minute are slow, however few they are
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_floor_failures_in_a_row{instance="a", partner="north", failure="late"}', values: 0 2 4x20}
      - {series: 'mcptt_relay_floor_presses_total{instance="a", partner="north", urgency="routine", result="late"}', values: 0 2 4x20}
    alert_rule_test:
      - {alertname: McpttPartnerSlow, eval_time: 1m}
      - alertname: McpttPartnerSlow
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=26", summary: Partner north has answered 4 presses in a row late on a.}
      - {alertname: McpttPartnerSlow, eval_time: 20m}

  - name: a few presses under a wrong key or from a wrong port, and a partner under a wrong key; one stray packet is no fault
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_floor_dropped_total{instance="a", partner="north", side="local", reason="unknown_source"}', values: 0x5 3x9}
      - {series: 'mcptt_relay_floor_dropped_total{instance="a", partner="north", side="partner", reason="unauthenticated"}', values: 0x5 3x9}
      - {series: 'mcptt_relay_floor_dropped_total{instance="b", partner="north", side="partner", reason="unauthenticated"}', values: 0x5 1x9}
    alert_rule_test:
      - alertname: McpttPressesDropped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: local, reason: unknown_source}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=28", summary: "a drops floor control on its local side: a wrong address or port."}
          - exp_labels: {severity: warning, instance: a, side: partner, reason: unauthenticated}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=28", summary: "a drops floor control on its partner side: a wrong key."}
      - alertname: McpttPartnerKeyWrong
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=27", summary: The packets of partner north fail the key check on a.}
      - {alertname: McpttPressesDropped, eval_time: 13m}
      - {alertname: McpttPartnerKeyWrong, eval_time: 13m}

  - name: one burst a minute with no speech, here and at the partner; a single one is no fault
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_silent_bursts_total{instance="a", partner="north", talker="controller"}', values: 0x10 1+1x9}
      - {series: 'mcptt_relay_silent_bursts_total{instance="a", partner="north", talker="participant"}', values: 0x10 1+1x9}
      - {series: 'mcptt_relay_silent_bursts_total{instance="b", partner="north", talker="participant"}', values: 0x10 1x9}
    alert_rule_test:
      - {alertname: McpttPartnerUnheard, eval_time: 11m}
      - {alertname: McpttTalkerUnheard, eval_time: 11m}
      - alertname: McpttPartnerUnheard
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, partner: north}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=29", summary: "The talkers of partner north get the floor, but no speech reaches a."}
      - alertname: McpttTalkerUnheard
        eval_time: 12m45s
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=30", summary: "A participant on a had the floor, but was not heard."}

  - name: a node is full at once, of ports or of calls
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_port_sets{instance="a", side="local"}', values: 99 100}
      - {series: 'mcptt_relay_port_sets_limit{instance="a", side="local"}', values: 100 100}
      - {series: 'mcptt_relay_calls{instance="b", role="controlling"}', values: 9 10}
      - {series: 'mcptt_relay_calls_limit{instance="b"}', values: 10 10}
    alert_rule_test:
      - {alertname: McpttNodeFull, eval_time: 0m}
      - alertname: McpttNodeFull
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=31", summary: "a is full, and refuses new calls."}
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=31", summary: "b is full, and refuses new calls."}

  - name: SIP cannot join a group, gets no answer, refuses and meets a bug; a single miss or crossed requests are no fault
    interval: 1m
    input_series:
      - {series: 'mcptt_relay_sip_unjoined_groups{instance="a"}', values: 0x5 2 2 0x20}
      - {series: 'mcptt_relay_sip_timeouts_total{instance="a", side="partner"}', values: 0x5 3x20}
      - {series: 'mcptt_relay_sip_timeouts_total{instance="b", side="local"}', values: 0x5 1x20}
      - {series: 'mcptt_relay_sip_refusals_total{instance="a", side="local", cause="not_a_member"}', values: 0x5 3x20}
      - {series: 'mcptt_relay_sip_refusals_total{instance="b", side="local", cause="try_again"}', values: 0+9x25}
      - {series: 'mcptt_relay_sip_faults_total{instance="a"}', values: 0x5 1x20}
    alert_rule_test:
      - {alertname: McpttSipGroupsUnjoined, eval_time: 6m}
      - alertname: McpttSipGroupsUnjoined
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=32", summary: "a cannot join 2 of its groups to a partner's."}
      - alertname: McpttSipTimeouts
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: partner}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=33", summary: SIP requests of a get no answer on its partner side.}
      - alertname: McpttSipRefusals
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, side: local, cause: not_a_member}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=34", summary: "a refuses SIP requests on its local side: not_a_member."}
      - alertname: McpttSipFaults
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {runbook_url: "/d/mcptt-relay-runbook?viewPanel=35", summary: The SIP side of a has met a bug.}
      - {alertname: McpttSipTimeouts, eval_time: 24m}
      - {alertname: McpttSipRefusals, eval_time: 24m}
      - {alertname: McpttSipFaults, eval_time: 24m}
