apiVersion: v1
kind: Namespace
metadata:
  name: tenantry
  labels:
    pod-security.kubernetes.io/enforce: restricted
