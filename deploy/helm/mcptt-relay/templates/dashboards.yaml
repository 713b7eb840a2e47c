{{- with .Values.monitoring.dashboards }}
{{- if .enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "relay.name" $ }}-dashboards
  labels:
    {{- merge (dict) .labels (include "relay.labels" $ | fromYaml) | toYaml | nindent 4 }}
data:
  {{- /* The sidecar puts every chart's files in one folder, so the names must be ours alone. */}}
  {{- range $path, $_ := $.Files.Glob "files/*.json" }}
  mcptt-relay-{{ base $path }}: |
    {{- $.Files.Get $path | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
