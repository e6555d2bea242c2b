# Tenant traffic. Point the ingress here, and keep the Host header.
apiVersion: v1
kind: Service
metadata:
  name: tenantry-router
spec:
  selector: { app.kubernetes.io/name: tenantry }
  ports:
    - { name: router, port: 7401, targetPort: router }
---
# The SQL gateway, for applications in the cluster.
apiVersion: v1
kind: Service
metadata:
  name: tenantry-sql
spec:
  selector: { app.kubernetes.io/name: tenantry }
  ports:
    - { name: sql, port: 7402, targetPort: sql }
---
# The admin API, the console and the metrics. Keep it off the internet.
apiVersion: v1
kind: Service
metadata:
  name: tenantry-admin
spec:
  selector: { app.kubernetes.io/name: tenantry }
  ports:
    - { name: admin, port: 7400, targetPort: admin }
