"""Times django-tenants on the reference workload and prints every timing in one JSON line.

    python3 time_django_tenants.py postgres://USER:PASSWORD@127.0.0.1:PORT/EMPTY_DB TENANTS REPEATS

The migrations are plain RunSQL, which spares Django its model-state work, and the fleet
migration uses its multiprocessing executor: both choices favour the peer. So does leaving Django's
start-up out of the timings, while tenantry's include starting its command.
"""

import contextlib
import importlib
import io
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlparse

import workload
from django_project import write_app, write_migration

MODELS = """
from django_tenants.models import DomainMixin, TenantMixin
class Client(TenantMixin): pass
class Domain(DomainMixin): pass
"""


def write_project(root: Path) -> None:
    write_app(root)
    for package in ("customers", "customers/migrations"):
        (root / package).mkdir()
        (root / package / "__init__.py").touch()
    (root / "customers/models.py").write_text(MODELS)
    sys.path.insert(0, str(root))


def configure(url: str) -> None:
    import django
    from django.conf import settings

    db = urlparse(url)
    shared = ["django_tenants", "customers", "django.contrib.contenttypes"]
    settings.configure(
        DATABASES={
            "default": {
                "ENGINE": "django_tenants.postgresql_backend",
                "NAME": db.path[1:],
                "USER": db.username,
                "PASSWORD": db.password,
                "HOST": db.hostname,
                "PORT": db.port,
            }
        },
        DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
        SHARED_APPS=shared,
        TENANT_APPS=["app"],
        INSTALLED_APPS=[*shared, "app"],
        TENANT_MODEL="customers.Client",
        TENANT_DOMAIN_MODEL="customers.Domain",
        TENANT_LIMIT_SET_CALLS=True,
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    )
    django.setup()


def millis(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        work()
    return (time.perf_counter() - start) * 1000


def main(url: str, tenants: int, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        write_project(root)
        configure(url)
        from customers.models import Client
        from django.core.management import call_command
        from django.test import override_settings

        def create(name: str) -> float:
            return millis(lambda: Client(schema_name=name).save(verbosity=0))

        def migrate_fleet() -> float:
            return millis(lambda: call_command("migrate_schemas", tenant=True, executor="multiprocessing", verbosity=0))

        call_command("makemigrations", "customers", verbosity=0)
        call_command("migrate_schemas", shared=True, verbosity=0)
        migrated = [create(f"s{i}") for i in range(tenants - 5)]
        with override_settings(TENANT_CREATION_FAKES_MIGRATIONS=True, TENANT_BASE_SCHEMA="s0"):
            cloned = [create(f"c{i}") for i in range(5)]
        changed, unchanged = [], []
        for n in range(1, repeats + 1):
            write_migration(root, workload.TABLES + n, workload.CHANGE.format(column=f"note_{n}"))
            importlib.invalidate_caches()
            changed.append(migrate_fleet())
            unchanged.append(migrate_fleet())
    times = {"create_ms": migrated, "create_by_clone_ms": cloned, "change_ms": changed, "nothing_to_do_ms": unchanged}
    print(json.dumps(times))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
