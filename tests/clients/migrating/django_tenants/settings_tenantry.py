"""The same application on tenantry."""

import dj_database_url

INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "notes"]  # What TENANT_APPS had.
DATABASES = {"default": dj_database_url.config(engine="django.db.backends.postgresql")}
MIDDLEWARE = ["middleware.tenant_middleware"]

ALLOWED_HOSTS = ["*"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "urls"
SECRET_KEY = "only for tests"
