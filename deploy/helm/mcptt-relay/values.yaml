# One release is one node, or one pair of nodes. Peers know a relay by its addresses, so these are fixed, and
# `nodeSelector` must pick the machine that has them (or the two that share them).

image:
  # Required: where you pushed the image that deploy/Dockerfile builds.
  repository: ""
  # By default, the chart's appVersion. Give each build a tag of its own, or an upgrade keeps the old one running.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# These four are the tables of the configuration file, and take all their keys. Both addresses are required.
local:
  address: ""
  ports: 20000-25999
partner:
  address: ""
  ports: 26000-31999
limits: {}
log:
  format: json

# [[call]] tables, as TOML. [profiles.NAME] and [history] can go here too.
standingCalls: ""

# The SIP side. It listens on local.address and partner.address, and has no Service: peers are known by their source
# addresses, which a Service may change.
sip:
  enabled: false
  # Required: our public service identity, and the URI of our participating function.
  identity: ""
  participating: ""
  # Further networks that the participating function sends from.
  trust: []
  # For UDP and TCP.
  localPort: 5060
  partnerPort: 5062
  # By default, the relay's own.
  sessionSeconds: null
  maxMegabytes: null
  tls:
    # A Secret with the keys `tls.crt` and `tls.key`. It turns TLS on.
    secret: ""
    # Required with it: a Secret with the key `ca.crt`, which signs the peers' certificates.
    caSecret: ""
    # With null, that side has no TLS.
    localPort: 5061
    partnerPort: 5063
  # By name, each with the keys of [sip.partners.NAME]. In place of `password_file` it has `passwordSecret`, a Secret
  # with the key `password`.
  partners: {}
  # [[group]] tables, as TOML.
  groups: ""

http:
  # It must include the machine's address in the cluster, which probes and services use. For a pair it must also
  # include 127.0.0.1, where keepalived asks.
  address: 0.0.0.0
  # The control API.
  port: 9380
  # Metrics and health, with no authentication. keepalived.conf names this port too.
  statusPort: 9381

  # One of tokenSecret, clientCaSecret and allowUnauthenticated is required.
  # A Secret with the key `token`.
  tokenSecret: ""
  # A Secret with the keys `tls.crt` and `tls.key`.
  tlsSecret: ""
  # A Secret with the key `ca.crt`, which signs the clients' certificates. It needs tlsSecret.
  clientCaSecret: ""
  allowUnauthenticated: false
  # Names that clients use for the relay, besides those of its Service. They matter only with no token.
  hosts: []

state:
  # One node keeps its calls on a volume. An upgrade can neither change these two, nor move between volume and Redis.
  volume:
    size: 1Gi
    # By default, the cluster's default class.
    storageClassName: ""
  # With a `url`, the release is a pair that keeps its calls on Redis. The addresses above are then floating ones,
  # which keepalived on the two machines moves.
  redis:
    # redis://HOST:PORT, or rediss:// for TLS. An ACL user goes before the host, as USER@.
    url: ""
    # A Secret with the key `password`.
    passwordSecret: ""
    # A Secret with the key `ca.crt`, which signs Redis's certificate.
    caSecret: ""
    # Such as [redis://sentinel-1:26379]. The host in `url` is then the name under which they know the primary.
    sentinels: []
    # A Secret with the key `password`, for the Sentinels.
    sentinelPasswordSecret: ""
    # A pod serves only while its machine holds all of these. By default they are local.address and partner.address,
    # but for 0.0.0.0, :: and loopback; name an `advertise` that floats here. With none, as with [], nothing could
    # choose between two pods, so the release is one pod that always serves.
    floatingAddresses: null
    # The pair's name on Redis and in alerts. By default, the release's full name, which lacks the namespace. No two
    # releases on one Redis may have the same.
    pair: ""
    # Where other pairs on the same Redis redirect requests for this pair's calls.
    apiUrl: ""

monitoring:
  # These two need the Prometheus Operator. Rules and dashboards cover all releases: turn them on in only one.
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  rules:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboards:
    enabled: false
    labels:
      grafana_dashboard: "1"

# No CPU limit: throttling would hold speech back.
resources:
  requests:
    cpu: "1"
    memory: 256Mi
  limits:
    memory: 2Gi

nodeSelector: {}
tolerations: []
priorityClassName: ""
podAnnotations: {}
