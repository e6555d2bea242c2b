apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenantry
spec:
  replicas: 2
  minReadySeconds: 5
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: tenantry }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tenantry }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7400"
    spec:
      # More than TENANTRY_SHUTDOWN_DELAY and the 25 s that requests get.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # The Services would otherwise become variables that start with TENANTRY_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: tenantry }
      containers:
        - name: tenantry
          image: tenantry
          envFrom:
            - configMapRef: { name: tenantry }
            - secretRef: { name: tenantry }
          ports:
            - { name: admin, containerPort: 7400 }
            - { name: router, containerPort: 7401 }
            - { name: sql, containerPort: 7402 }
          # A new version upgrades the catalog before it answers.
          startupProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            failureThreshold: 300
          # The router's, which stays ready without the catalog while it can serve the tenants that it knows.
          readinessProbe:
            httpGet: { path: /readyz, port: router }
            periodSeconds: 2
            timeoutSeconds: 2
          # This needs no catalog. A restart while that is away would throw away the cache that keeps tenants served.
          livenessProbe:
            httpGet: { path: /v1/openapi.json, port: admin }
            periodSeconds: 20
            timeoutSeconds: 10
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # For the root certificates that pg_dump is given. Backups pass through no file.
            - { name: tmp, mountPath: /tmp }
            # For replaying an archive. It needs room for the largest database and its WAL.
            - { name: scratch, mountPath: /var/cache/tenantry }
      volumes:
        - name: tmp
          emptyDir: { medium: Memory, sizeLimit: 16Mi }
        - name: scratch
          emptyDir: {}
