{{- /* A Secret, because standing calls may hold SRTCP keys. */ -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "relay.name" . }}-config
  labels:
    {{- include "relay.labels" . | nindent 4 }}
stringData:
  relay.toml: |
    {{- include "relay.config" . | nindent 4 }}
