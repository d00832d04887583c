# Balances connections, not calls. For the command line, and for a proxy that speaks gRPC.
apiVersion: v1
kind: Service
metadata:
  name: segmentd
  labels:
    app.kubernetes.io/name: segmentd
spec:
  selector:
    app.kubernetes.io/name: segmentd
  ports:
    - { name: grpc, port: 7433, targetPort: grpc }
---
# Resolves to every ready pod. For clients that balance their own calls, and for Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: segmentd-headless
  labels:
    app.kubernetes.io/name: segmentd
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: segmentd
  ports:
    - { name: grpc, port: 7433, targetPort: grpc }
    - { name: metrics, port: 7434, targetPort: metrics }
