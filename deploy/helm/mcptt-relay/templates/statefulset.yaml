{{- $http := .Values.http -}}
{{- $redis := .Values.state.redis -}}
{{- $isPair := include "relay.isPair" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "relay.name" . }}
  labels:
    {{- include "relay.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "relay.name" . }}-status
  replicas: {{ if $isPair }}2{{ else }}1{{ end }}
  podManagementPolicy: Parallel
  updateStrategy:
    {{- /* Only the operator knows when a pair's address has moved, and so which pod may go. */}}
    type: {{ if $isPair }}OnDelete{{ else }}RollingUpdate{{ end }}
  selector:
    matchLabels:
      {{- include "relay.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "relay.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "relay.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- /* A Service cannot carry ranges of UDP ports, and legs are told apart by their source addresses. */}}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      containers:
        - name: relay
          {{- $repository := required "image.repository is required: build deploy/Dockerfile and push it" .Values.image.repository }}
          image: {{ printf "%s:%s" $repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/mcptt-relay/relay.toml]
          env:
            - name: STATE_DIRECTORY
              value: /var/lib/mcptt-relay
            {{- if $http.tokenSecret }}
            {{- /* For commands that are run with kubectl exec. */}}
            - name: MCPTT_RELAY_TOKEN_FILE
              value: /etc/mcptt-relay/token
            {{- end }}
          {{- /* On the host's network these are host ports, which keeps a pair's pods on different machines. */}}
          ports:
            - name: api
              containerPort: {{ $http.port }}
            - name: status
              containerPort: {{ $http.statusPort }}
            {{- with include "relay.sipPorts" . | trim }}
            {{- . | nindent 12 }}
            {{- end }}
          startupProbe:
            httpGet: {path: /healthz, port: status}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: status}
            periodSeconds: 5
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: status}
            periodSeconds: 1
            failureThreshold: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - name: config
              mountPath: /etc/mcptt-relay
              readOnly: true
            - name: state
              mountPath: /var/lib/mcptt-relay
      volumes:
        - name: config
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- $sources := list
                (list (print (include "relay.name" .) "-config") (dict "relay.toml" "relay.toml"))
                (list $http.tokenSecret (dict "token" "token"))
                (list $http.tlsSecret (dict "tls.crt" "tls.crt" "tls.key" "tls.key"))
                (list $http.clientCaSecret (dict "ca.crt" "clients.crt"))
                (list $redis.passwordSecret (dict "password" "redis-password"))
                (list $redis.caSecret (dict "ca.crt" "redis-ca.crt"))
                (list $redis.sentinelPasswordSecret (dict "password" "sentinel-password"))
              }}
              {{- range $sources }}
              {{- with include "relay.secretFiles" . | trim }}
              {{- . | nindent 14 }}
              {{- end }}
              {{- end }}
              {{- with include "relay.sipSecretFiles" . | trim }}
              {{- . | nindent 14 }}
              {{- end }}
  {{- if $redis.url }}
        - name: state
          emptyDir: {}
  {{- else }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.state.volume.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote .Values.state.volume.size }}
  {{- end }}
