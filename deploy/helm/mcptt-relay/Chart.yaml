apiVersion: v2
name: mcptt-relay
description: The non-controlling MCPTT function of 3GPP TS 24.380, on the host's network
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.27.0-0"
keywords: [mcptt, 3gpp, push-to-talk]
