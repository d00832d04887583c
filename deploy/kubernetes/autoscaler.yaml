apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: segmentd
  labels:
    app.kubernetes.io/name: segmentd
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: segmentd
  minReplicas: 3
  maxReplicas: 10
  # Not memory: a replica loads each workspace that it is asked about, so more of them free none.
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
  # Slowly, since each change has replicas load workspaces, which itself takes CPU.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
      policies:
        - { type: Pods, value: 2, periodSeconds: 120 }
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - { type: Pods, value: 1, periodSeconds: 300 }
