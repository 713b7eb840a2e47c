# Prometheus alert rules. docs/monitoring.md has a runbook entry under the name of each, and
# `runbook_url` leads to it in Grafana, relative to that server's address.
#
# They expect the scrape job to be called mcptt-relay. A node names its own pair, unless its target has a label `pair`.
# Each alert ends in a comparison with a number, so that a test can run what is before it against a live relay.
groups:
  - name: mcptt-relay-calls
    rules:
      - alert: McpttPartnerLost
        expr: sum by (instance, partner) (mcptt_relay_partner_lost_calls) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=2
          summary: "Partner {{ $labels.partner }} does not answer {{ $labels.instance }}. Calls affected: {{ $value }}."

      - alert: McpttEmergencyWaiting
        # A talker who is pre-empted may go on for T3, which is 3 s by default.
        expr: max by (instance, partner) (mcptt_relay_floor_longest_wait_seconds{urgency="emergency"}) > 5
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=23
          summary: "An emergency has waited for the floor for {{ $value | humanizeDuration }} on {{ $labels.instance }}."

      - alert: McpttEmergencyAccessSlow
        # By how many presses the misses exceed 1% of all, so that a single emergency counts too.
        expr: |
          sum by (instance, partner) (increase(mcptt_relay_floor_presses_total{urgency="emergency", result!="in_time"}[15m]))
          - 0.01 * sum by (instance, partner) (increase(mcptt_relay_floor_presses_total{urgency="emergency"}[15m]))
          > 0
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=24
          summary: "Under 99% of emergencies for partner {{ $labels.partner }} on {{ $labels.instance }} are granted within 300 ms."

      - alert: McpttPartnerRefuses
        expr: |
          max by (instance, partner) (
            mcptt_relay_floor_failures_in_a_row{failure="refused"} and on (instance, partner) mcptt_relay_partner_calls > 0
          ) > 2
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=25
          summary: "Partner {{ $labels.partner }} refuses every request of {{ $labels.instance }}: {{ $value }} in a row."

      - alert: McpttPartnerSlow
        # The gauge keeps its value until the next press, so it counts only while one was late lately.
        expr: |
          max by (instance, partner) (mcptt_relay_floor_failures_in_a_row{failure="late"})
          * (sum by (instance, partner) (increase(mcptt_relay_floor_presses_total{result="late"}[15m])) > bool 0)
          > 2
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=26
          summary: "Partner {{ $labels.partner }} has answered {{ $value }} presses in a row late on {{ $labels.instance }}."

      - alert: McpttPartnerKeyWrong
        expr: |
          sum by (instance, partner) (increase(mcptt_relay_floor_dropped_total{side="partner", reason="unauthenticated"}[5m]))
          > 1.5
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=27
          summary: "The packets of partner {{ $labels.partner }} fail the key check on {{ $labels.instance }}."

      - alert: McpttPressesDropped
        expr: |
          sum by (instance, side, reason) (
            increase(mcptt_relay_floor_dropped_total{reason=~"malformed|replayed|unauthenticated|unknown_source"}[5m])
          ) > 2.5
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=28
          summary: >-
            {{ $labels.instance }} drops floor control on its {{ $labels.side }} side:
            {{ if eq $labels.reason "unauthenticated" }}a wrong key
            {{- else if eq $labels.reason "unknown_source" }}a wrong address or port
            {{- else }}{{ $labels.reason }}{{ end }}.

      - alert: McpttPartnerUnheard
        expr: sum by (instance, partner) (increase(mcptt_relay_silent_bursts_total{talker="controller"}[10m])) > 1.5
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=29
          summary: "The talkers of partner {{ $labels.partner }} get the floor, but no speech reaches {{ $labels.instance }}."

      - alert: McpttTalkerUnheard
        expr: sum by (instance) (increase(mcptt_relay_silent_bursts_total{talker="participant"}[10m])) > 1.5
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=30
          summary: "A participant on {{ $labels.instance }} had the floor, but was not heard."

      - alert: McpttPartnerFlapping
        # Losses for each call, so that one outage counts once however many calls it hits.
        expr: |
          sum by (instance, partner) (increase(mcptt_relay_partner_losses_total[15m]))
          / (sum by (instance, partner) (max_over_time(mcptt_relay_partner_calls[15m])) > 0)
          > 2.5
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=3
          summary: "{{ $labels.instance }} keeps losing partner {{ $labels.partner }} and finding it again."

      - alert: McpttFloorAccessSlow
        # With fewer than 20 requests, a single slow one would be more than 5%.
        # Each is counted once: as answered within 300 ms, or as unanswered then.
        expr: |
          sum by (instance, partner) (increase(mcptt_relay_floor_access_seconds_bucket{le="0.3"}[5m]))
          / (
            sum by (instance, partner) (increase(mcptt_relay_floor_access_seconds_bucket{le="0.3"}[5m]))
            + sum by (instance, partner) (increase(mcptt_relay_floor_unanswered_total[5m]))
            >= 20
          )
          < 0.95
        for: 2m
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=4
          summary: >-
            Only {{ $value | humanizePercentage }} of requests for partner {{ $labels.partner }}
            on {{ $labels.instance }} are answered within 300 ms.

      - alert: McpttSpeechLoss
        # 250 packets are five seconds of speech.
        expr: |
          sum by (instance, partner) (increase(mcptt_relay_speech_lost_total[5m]))
          / (
            sum by (instance, partner) (increase(mcptt_relay_speech_lost_total[5m]))
            + sum by (instance, partner) (increase(mcptt_relay_speech_received_total[5m]))
            >= 250
          )
          > 0.02
        for: 2m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=5
          summary: >-
            {{ $value | humanizePercentage }} of the speech of partner {{ $labels.partner }}
            does not reach {{ $labels.instance }}.

      - alert: McpttSpeechJitter
        # The gauge keeps its last value through a silence.
        expr: |
          max by (instance, partner) (
            avg_over_time(mcptt_relay_speech_jitter_seconds[2m])
            and increase(mcptt_relay_speech_received_total[2m]) >= 250
          ) > 0.03
        for: 3m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=6
          summary: >-
            The speech of partner {{ $labels.partner }} reaches {{ $labels.instance }}
            with {{ $value | humanizeDuration }} of jitter.

      - alert: McpttPacketsDropped
        expr: |
          sum by (instance, side, reason) (
            rate(mcptt_relay_dropped_total{reason!~"ack_not_due|echo|no_permission|no_procedure|not_floor_control|rtcp|split"}[2m])
          ) > 1
        for: 5m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=7
          summary: >-
            {{ $labels.instance }} drops {{ $value | humanize }} packets a second
            on its {{ $labels.side }} side: {{ $labels.reason }}.

      - alert: McpttKernelDrops
        expr: sum by (instance, side) (rate(mcptt_relay_kernel_drops_total[2m])) > 0.1
        for: 3m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=8
          summary: "Receive buffers overflow on the {{ $labels.side }} side of {{ $labels.instance }}."

  - name: mcptt-relay-sip
    rules:
      - alert: McpttSipGroupsUnjoined
        expr: max by (instance) (mcptt_relay_sip_unjoined_groups) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=32
          summary: "{{ $labels.instance }} cannot join {{ $value }} of its groups to a partner's."

      - alert: McpttSipTimeouts
        expr: sum by (instance, side) (increase(mcptt_relay_sip_timeouts_total[5m])) > 2.5
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=33
          summary: "SIP requests of {{ $labels.instance }} get no answer on its {{ $labels.side }} side."

      - alert: McpttSipRefusals
        # Requests that cross, or come for a dialog that has just ended, are part of a healthy call.
        expr: |
          sum by (instance, side, cause) (increase(mcptt_relay_sip_refusals_total{cause!~"no_dialog|try_again"}[5m]))
          > 2.5
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=34
          summary: "{{ $labels.instance }} refuses SIP requests on its {{ $labels.side }} side: {{ $labels.cause }}."

      - alert: McpttSipFaults
        expr: sum by (instance) (increase(mcptt_relay_sip_faults_total[15m])) > 0
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=35
          summary: "The SIP side of {{ $labels.instance }} has met a bug."

  - name: mcptt-relay-capacity
    rules:
      - alert: McpttNodeFull
        expr: |
          min by (instance) (
            mcptt_relay_port_sets_limit - mcptt_relay_port_sets
            or sum by (instance) (mcptt_relay_calls_limit) - sum by (instance) (mcptt_relay_calls)
          ) < 1
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=31
          summary: "{{ $labels.instance }} is full, and refuses new calls."

      - alert: McpttPortsLow
        expr: sum by (instance, side) (mcptt_relay_port_sets / mcptt_relay_port_sets_limit) > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=10
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its {{ $labels.side }} ports."

      - alert: McpttCallsNearLimit
        expr: sum by (instance) (mcptt_relay_calls) / sum by (instance) (mcptt_relay_calls_limit) > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=11
          summary: "{{ $labels.instance }} runs {{ $value | humanizePercentage }} of the calls that it may."

      - alert: McpttDescriptorsLow
        expr: sum by (instance) (mcptt_relay_process_open_fds / mcptt_relay_process_max_fds) > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=12
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."

      - alert: McpttCallsRefused
        # A node that drains or stands by refuses calls on purpose.
        expr: |
          sum by (instance) (
            rate(mcptt_relay_api_responses_total{status="503"}[2m])
            and ignoring (status) (mcptt_relay_serving - mcptt_relay_draining == 1)
          ) > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=13
          summary: "{{ $labels.instance }} answers its API with 503."

  - name: mcptt-relay-nodes
    rules:
      # Without this, the overview could not tell a lack of alerts from a lack of rules.
      - record: mcptt_relay:rules_loaded
        expr: vector(1)

      # 1 for each node, with its pair. One that is down is in the pair that it last named.
      - record: mcptt_relay:node_pair
        expr: |
          group by (instance, pair) (mcptt_relay_node_info)
          or on (instance) topk by (instance) (1, group by (instance, pair) (last_over_time(mcptt_relay_node_info[1d])))
          or on (instance) group by (instance, pair) (up{job="mcptt-relay"} or mcptt_relay_serving)

      - alert: McpttRelayDown
        expr: max by (instance) (up{job="mcptt-relay"}) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=14
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: McpttRelayAbsent
        expr: (count(up{job="mcptt-relay"}) or vector(0)) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=15
          summary: "Prometheus has no target in the job mcptt-relay."

      - alert: McpttRelayRestarting
        expr: max by (instance) (changes(mcptt_relay_process_start_time_seconds[15m])) > 2
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=16
          summary: "{{ $labels.instance }} started {{ $value }} times in 15 minutes."

      - alert: McpttNoNodeServing
        # A node that does not answer, or has lost its address, counts as one that does not serve.
        expr: |
          max by (pair) (
            mcptt_relay:node_pair * on (instance) group_left ()
            max by (instance) ((mcptt_relay_serving unless mcptt_relay_address_held == 0) or 0 * up{job="mcptt-relay"})
          ) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=17
          summary: "No node{{ with $labels.pair }} of pair {{ . }}{{ end }} serves calls."

      - alert: McpttBothNodesServing
        # If both reach Redis, one stops serving. Its machine still holds the address, so some peers send to it in vain.
        expr: |
          count by (pair) (
            mcptt_relay:node_pair{pair!=""} and on (instance) (mcptt_relay_serving == 1 or mcptt_relay_address_held == 1)
          ) > 1
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=18
          summary: "Both nodes of pair {{ $labels.pair }} claim its address."

      - alert: McpttStoreDown
        expr: min by (instance) (mcptt_relay_state_up) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=19
          summary: "{{ $labels.instance }} cannot save its calls."

      - alert: McpttCallsStranded
        expr: max by (instance) (mcptt_relay_state_stranded_calls) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=20
          summary: "{{ $labels.instance }} cannot open the ports of {{ $value }} stored calls."

      - alert: McpttStandingCallsMissing
        expr: max by (instance) (mcptt_relay_standing_calls_missing) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=21
          summary: "{{ $labels.instance }} does not run {{ $value }} of its standing calls."

      - alert: McpttHistoryLost
        # Only a node that keeps a talk history has the metric.
        expr: sum by (instance) (increase(mcptt_relay_history_lost_total[15m])) > 0
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=22
          summary: "{{ $labels.instance }} has lost records of its talk history."

      - alert: McpttKernelForwardingOff
        # Only a node with `kernel.forwarding` has the metric.
        expr: sum by (instance) (mcptt_relay_kernel_forwarding) < 1
        labels:
          severity: warning
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=9
          summary: "{{ $labels.instance }} cannot forward speech in the kernel."

      - alert: McpttBearerWithoutInterface
        expr: sum by (instance, side) (mcptt_relay_bearers_without_interface) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          runbook_url: /d/mcptt-relay-runbook?viewPanel=36
          summary: "{{ $labels.instance }} has no interface for the multicast bearers of its {{ $labels.side }} side."
