apiVersion: 1
providers:
  - name: mcptt-relay
    type: file
    folder: MCPTT relay
    options:
      # Where the Debian package puts grafana/dashboards, and where the Compose file mounts it.
      path: /usr/share/mcptt-relay/dashboards
