# The control API, on the node that is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "relay.name" . }}
  labels:
    {{- include "relay.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "relay.selector" . | nindent 4 }}
  ports:
    - name: api
      port: {{ .Values.http.port }}
      targetPort: api
---
# Metrics and health of every node, also one that drains or stands by.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "relay.name" . }}-status
  labels:
    {{- include "relay.labels" . | nindent 4 }}
    app.kubernetes.io/component: status
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "relay.selector" . | nindent 4 }}
  ports:
    - name: status
      port: {{ .Values.http.statusPort }}
      targetPort: status
