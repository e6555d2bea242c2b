apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tenantry
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: tenantry }
