"""The daemon's HTTP side: the live page, /metrics and /healthz."""
