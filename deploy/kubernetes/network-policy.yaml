# Egress is left open, since only you know where the stores are.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: segmentd
  labels:
    app.kubernetes.io/name: segmentd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: segmentd
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: grpc
      from:
        # This namespace, which includes the replicas that forward writes.
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              segmentd-client: "true"
    # Metrics need no credential, and name workspaces and consumers.
    - ports:
        - port: metrics
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
