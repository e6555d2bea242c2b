apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: tenantry
labels:
  - pairs: { app.kubernetes.io/name: tenantry }
    includeSelectors: true

resources:
  - namespace.yaml
  - deployment.yaml
  - services.yaml
  - disruption-budget.yaml

# Build ops/deploy/Dockerfile, push it, and name it here.
images:
  - name: tenantry
    newName: registry.example.com/tenantry
    newTag: 0.1.0

# Its name holds a hash of its contents, so a change restarts the servers one by one.
configMapGenerator:
  - name: tenantry
    envs: [settings.env]
