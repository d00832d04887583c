apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: segmentd
  labels:
    app.kubernetes.io/name: segmentd
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: segmentd
