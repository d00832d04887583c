# A base for an overlay of your own, which names the namespace and the image. The secrets
# `segmentd` and `segmentd-tls` are made apart: see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - autoscaler.yaml
  - deployment.yaml
  - disruption-budget.yaml
  - network-policy.yaml
  - services.yaml

# A change here renames the map, which restarts the pods.
configMapGenerator:
  - name: segmentd
    literals:
      # Time for clients to learn that a pod is going. See terminationGracePeriodSeconds.
      - SEGMENTD_DRAIN_DELAY=10s
      - SEGMENTD_TLS_CERT=/etc/segmentd/tls/tls.crt
      - SEGMENTD_TLS_KEY=/etc/segmentd/tls/tls.key
      - SEGMENTD_TLS_CA=/etc/segmentd/tls/ca.crt
      # Replicas call each other by address, and expect this name in the certificate.
      - SEGMENTD_TLS_NAME=segmentd
