{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "relay.name" $ }}
  labels:
    {{- merge (dict) .labels (include "relay.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec:
  {{- /* The dashboards and the alerts know the job as mcptt-relay. */}}
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "relay.selector" $ | nindent 6 }}
      app.kubernetes.io/component: status
  endpoints:
    - port: status
      path: /metrics
      interval: {{ quote .interval }}
      {{- if $.Values.state.redis.url }}
      relabelings:
        - action: replace
          targetLabel: pair
          replacement: {{ include "relay.pair" $ | quote }}
      {{- end }}
{{- end }}
{{- end }}
