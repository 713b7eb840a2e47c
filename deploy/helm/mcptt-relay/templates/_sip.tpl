{{/* The [sip] tables and the groups. A release that is upgraded with --reuse-values may have no `sip` at all. */}}
{{- define "relay.sipConfig" -}}
{{- $sip := .Values.sip | default dict -}}
{{- if $sip.enabled -}}
{{- if ne (empty $sip.tls.secret) (empty $sip.tls.caSecret) -}}
{{- fail "sip.tls.secret and sip.tls.caSecret go together" -}}
{{- end -}}
[sip]
identity = {{ required "sip.identity is required: our public service identity" $sip.identity | toJson }}
participating = {{ required "sip.participating is required: the URI of our participating function" $sip.participating | toJson }}
{{- range $side := list "local" "partner" }}
{{ $side }} = {{ include "relay.endpoint" (list (get $.Values $side).address (get $sip (print $side "Port"))) }}
{{- end }}
{{- range $key, $value := dict "trust" $sip.trust "session_seconds" $sip.sessionSeconds "max_megabytes" $sip.maxMegabytes }}
{{- if $value }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
{{- if $sip.tls.secret }}

[sip.tls]
certificate = "/etc/mcptt-relay/sip.crt"
key = "/etc/mcptt-relay/sip.key"
ca = "/etc/mcptt-relay/sip-ca.crt"
{{- range $side := list "local" "partner" }}
{{- with get $sip.tls (print $side "Port") }}
{{ $side }} = {{ include "relay.endpoint" (list (get $.Values $side).address .) }}
{{- end }}
{{- end }}
{{- end }}
{{- range $name, $partner := $sip.partners }}
{{- if and (eq (get $partner "transport") "tls") (not (and $sip.tls.secret $sip.tls.partnerPort)) }}
{{- fail (printf "sip.partners.%s uses TLS, which needs sip.tls.secret and sip.tls.partnerPort" $name) }}
{{- end }}

[sip.partners.{{ $name }}]
{{- include "relay.keys" (omit $partner "passwordSecret" "srtcp" "srtcp_next") }}
{{- if $partner.passwordSecret }}
password_file = "/etc/mcptt-relay/sip-password-{{ $name }}"
{{- end }}
{{- range $table, $keys := pick $partner "srtcp" "srtcp_next" }}

[sip.partners.{{ $name }}.{{ $table }}]
{{- include "relay.keys" $keys }}
{{- end }}
{{- end }}
{{- with $sip.groups }}

{{ . }}
{{- end }}
{{- else if or $sip.groups $sip.partners -}}
{{- fail "sip.groups and sip.partners need sip.enabled" -}}
{{- end -}}
{{- end }}

{{/* An address and a port, as a string of TOML. */}}
{{- define "relay.endpoint" -}}
{{- printf (ternary "[%s]:%d" "%s:%d" (contains ":" (first .))) (first .) (last . | int) | toJson -}}
{{- end }}

{{/* The container's SIP ports. Both sides may have the same number, but a pod may list it only once. */}}
{{- define "relay.sipPorts" -}}
{{- $sip := .Values.sip | default dict -}}
{{- if $sip.enabled -}}
{{- $ports := list -}}
{{- range $side := list "local" "partner" -}}
{{- $key := print $side "Port" -}}
{{- $ports = append $ports (list (print "sip-" $side) (get $sip $key) "UDP") -}}
{{- $ports = append $ports (list (print "sip-tcp-" $side) (get $sip $key) "TCP") -}}
{{- if and $sip.tls.secret (get $sip.tls $key) -}}
{{- $ports = append $ports (list (print "sip-tls-" $side) (get $sip.tls $key) "TCP") -}}
{{- end -}}
{{- end -}}
{{- $listed := list -}}
{{- range $ports }}
{{- if not (has (rest . | toJson) $listed) }}
{{- $listed = append $listed (rest . | toJson) }}
- name: {{ index . 0 }}
  containerPort: {{ index . 1 }}
  protocol: {{ index . 2 }}
{{- end }}
{{- end }}
{{- end -}}
{{- end }}

{{/* The sources of the projected volume that hold SIP's certificates and passwords. */}}
{{- define "relay.sipSecretFiles" -}}
{{- $sip := .Values.sip | default dict -}}
{{- if $sip.enabled -}}
{{- include "relay.secretFiles" (list $sip.tls.secret (dict "tls.crt" "sip.crt" "tls.key" "sip.key")) -}}
{{- include "relay.secretFiles" (list $sip.tls.caSecret (dict "ca.crt" "sip-ca.crt")) -}}
{{- range $name, $partner := $sip.partners -}}
{{- include "relay.secretFiles" (list $partner.passwordSecret (dict "password" (print "sip-password-" $name))) -}}
{{- end -}}
{{- end -}}
{{- end }}
