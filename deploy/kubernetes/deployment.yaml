apiVersion: apps/v1
kind: Deployment
metadata:
  name: segmentd
  labels:
    app.kubernetes.io/name: segmentd
spec:
  # No `replicas`: each apply would undo the autoscaler's choice.
  selector:
    matchLabels:
      app.kubernetes.io/name: segmentd
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  # Lets workspaces settle on their new writers before the next pod goes.
  minReadySeconds: 20
  template:
    metadata:
      labels:
        app.kubernetes.io/name: segmentd
    spec:
      # The drain delay, 25 seconds to finish calls and flush, and some to spare.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # Links would add variables named SEGMENTD_*, which is where the settings are.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: segmentd
          matchLabelKeys: [pod-template-hash]
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: segmentd
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: segmentd
          image: segmentd:0.1.0
          ports:
            - { name: grpc, containerPort: 7433 }
            - { name: metrics, containerPort: 7434 }
          envFrom:
            - configMapRef: { name: segmentd }
            - secretRef: { name: segmentd }
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: SEGMENTD_ADVERTISE_URL
              value: https://$(POD_IP):7433
          # Up to five minutes, for migrations.
          startupProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # Patient, because a replica that is restarted while a store is down cannot start.
          livenessProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          # No limit on CPU: throttling would delay commits and the renewal of leases.
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: tls, mountPath: /etc/segmentd/tls, readOnly: true }
            - { name: cache, mountPath: /tmp }
      volumes:
        # For the cache of contacts, which takes up to SEGMENTD_CONTACT_CACHE_MIB.
        - name: cache
          emptyDir: { sizeLimit: 9Gi }
        - name: tls
          secret:
            secretName: segmentd-tls
            defaultMode: 0440
