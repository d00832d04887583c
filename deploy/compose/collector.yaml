# Prints a line for each span. To keep traces, add an exporter for your tracing backend.
receivers:
  otlp:
    protocols:
      grpc:
        # The default is loopback, which other containers cannot reach.
        endpoint: 0.0.0.0:4317

processors:
  batch:

exporters:
  debug:
    verbosity: normal

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [batch]
      exporters: [debug]
