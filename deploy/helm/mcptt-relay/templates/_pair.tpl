{{/* Not empty for a wildcard or a loopback address, which every machine has. */}}
{{- define "relay.isEverywhere" -}}
{{- if regexMatch `^(127\..*|0\.0\.0\.0|[0:]*:0*1?)$` (toString .) }}true{{ end -}}
{{- end }}

{{/*
The addresses that decide which pod serves, as JSON. Unlike the relay's own default, this leaves `advertise` out: the
chart cannot tell a floating one from a NAT's, which no machine ever holds.
*/}}
{{- define "relay.floatingAddresses" -}}
{{- $named := .Values.state.redis.floatingAddresses -}}
{{- $isNamed := kindIs "slice" $named -}}
{{- $floating := list -}}
{{- range ternary $named (list .Values.local.address .Values.partner.address) $isNamed -}}
{{- if not (include "relay.isEverywhere" .) -}}
{{- $floating = append $floating . -}}
{{- else if $isNamed -}}
{{- fail (printf "state.redis.floatingAddresses: %s is on every machine, so it cannot float" .) -}}
{{- end -}}
{{- end -}}
{{- toJson $floating -}}
{{- end }}

{{/* Not empty if the release has two pods. With no address to move, both would serve. */}}
{{- define "relay.isPair" -}}
{{- if and .Values.state.redis.url (include "relay.floatingAddresses" . | fromJsonArray) }}true{{ end -}}
{{- end }}
