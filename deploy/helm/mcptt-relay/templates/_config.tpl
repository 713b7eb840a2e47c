{{/* The keys of a table. JSON's strings, numbers and arrays are TOML too, while toToml may write 46 as 46.0. */}}
{{- define "relay.keys" -}}
{{- range $key, $value := . }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}

{{- define "relay.config" -}}
{{- $http := .Values.http -}}
{{- $redis := .Values.state.redis -}}
{{- if not (or $http.tokenSecret $http.clientCaSecret $http.allowUnauthenticated) -}}
{{- fail "the API is on the machine's network: set http.tokenSecret, http.clientCaSecret or http.allowUnauthenticated" -}}
{{- end -}}
{{- if and $http.clientCaSecret (not $http.tlsSecret) -}}
{{- fail "http.clientCaSecret needs http.tlsSecret" -}}
{{- end -}}
{{- if and $redis.sentinelPasswordSecret (not $redis.sentinels) -}}
{{- fail "state.redis.sentinelPasswordSecret needs state.redis.sentinels" -}}
{{- end -}}
{{- if and (or $redis.sentinels $redis.floatingAddresses) (not $redis.url) -}}
{{- fail "state.redis.sentinels and state.redis.floatingAddresses need state.redis.url" -}}
{{- end -}}
{{- $_ := required "local.address is required: the address that faces our participants" .Values.local.address -}}
{{- $_ := required "partner.address is required: the address that faces controllers" .Values.partner.address -}}
{{- $host := ternary (printf "[%s]" $http.address) $http.address (contains ":" $http.address) -}}
{{- $service := printf "%s.%s" (include "relay.name" .) .Release.Namespace -}}
{{- $names := list (include "relay.name" .) $service (print $service ".svc") (print $service ".svc.cluster.local") -}}
[http]
listen = "{{ $host }}:{{ $http.port }}"
status_listen = "{{ $host }}:{{ $http.statusPort }}"
{{- if $http.tokenSecret }}
token_file = "/etc/mcptt-relay/token"
{{- else }}
hosts = {{ concat $names $http.hosts | toJson }}
{{- end }}
{{- if $http.tlsSecret }}
tls_certificate = "/etc/mcptt-relay/tls.crt"
tls_key = "/etc/mcptt-relay/tls.key"
{{- end }}
{{- if $http.clientCaSecret }}
tls_client_ca = "/etc/mcptt-relay/clients.crt"
{{- end }}
{{- if $http.allowUnauthenticated }}
allow_unauthenticated = true
{{- end }}
{{- range $table := list "local" "partner" "limits" "log" }}

[{{ $table }}]
{{- include "relay.keys" (get $.Values $table) }}
{{- end }}
{{- if $redis.url }}

[state]
url = {{ toJson $redis.url }}
pair = {{ include "relay.pair" . | toJson }}
{{- with $redis.apiUrl }}
api_url = {{ toJson . }}
{{- end }}
{{- if $redis.passwordSecret }}
password_file = "/etc/mcptt-relay/redis-password"
{{- end }}
{{- if $redis.caSecret }}
ca_file = "/etc/mcptt-relay/redis-ca.crt"
{{- end }}
{{- with $redis.sentinels }}
sentinels = {{ toJson . }}
{{- end }}
{{- if $redis.sentinelPasswordSecret }}
sentinel_password_file = "/etc/mcptt-relay/sentinel-password"
{{- end }}
{{- /* Only where it is not the default: a pod that an upgrade has left running may restart, and not know the key. */}}
{{- $floating := include "relay.floatingAddresses" . }}
{{- if ne $floating (list .Values.local.address .Values.partner.address | toJson) }}
floating_addresses = {{ $floating }}
{{- end }}
{{- end }}
{{- with include "relay.sipConfig" . }}

{{ . }}
{{- end }}
{{- with .Values.standingCalls }}

{{ . }}
{{- end }}
{{- end }}

{{/* One source of the projected volume: a Secret's name, and the file that each of its keys becomes. */}}
{{- define "relay.secretFiles" -}}
{{- if first . }}
- secret:
    name: {{ first . | quote }}
    items:
      {{- range $key, $path := last . }}
      - key: {{ $key }}
        path: {{ $path }}
      {{- end }}
{{- end }}
{{- end }}
