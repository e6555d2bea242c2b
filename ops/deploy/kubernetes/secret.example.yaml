# Copy this to secret.yaml, which git ignores, and fill it in. Or have your secret manager make the same.
apiVersion: v1
kind: Secret
metadata:
  name: tenantry
  namespace: tenantry
stringData:
  TENANTRY_CATALOG_URL: postgres://tenantry:PASSWORD@catalog.example.com/tenantry?sslmode=verify-full
  TENANTRY_MASTER_KEY: "" # openssl rand -base64 32
  TENANTRY_ADMIN_TOKEN: "" # openssl rand -hex 32
  AWS_ACCESS_KEY_ID: ""
  AWS_SECRET_ACCESS_KEY: ""
