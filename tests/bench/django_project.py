"""The reference workload as a Django project, whose migrations are plain RunSQL."""

import shlex
import sys
from pathlib import Path

import workload

MANAGE = """
import os, sys
from django.conf import settings
from django.core.management import execute_from_command_line
from urllib.parse import urlparse

url = urlparse(os.environ["DATABASE_URL"])
login = {"NAME": url.path[1:], "USER": url.username, "PASSWORD": url.password, "HOST": url.hostname, "PORT": url.port}
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **login}},
    INSTALLED_APPS=["django.contrib.contenttypes", "app"],
)
execute_from_command_line(sys.argv)
"""


def write_migration(root: Path, n: int, sql: str) -> Path:
    after = [("app", f"{n - 1:04}_m")] if n > 1 else []
    path = root / "app/migrations" / f"{n:04}_m.py"
    path.write_text(
        "from django.db import migrations\n"
        "class Migration(migrations.Migration):\n"
        f"    dependencies = {after!r}\n"
        f"    operations = [migrations.RunSQL({sql!r})]\n"
    )
    return path


def write_app(root: Path) -> None:
    for package in ("app", "app/migrations"):
        (root / package).mkdir(parents=True)
        (root / package / "__init__.py").touch()
    for n, sql in enumerate(workload.migrations(), start=1):
        write_migration(root, n, sql)


def write(root: Path) -> str:
    """Writes the project without django-tenants, and gives the shell text that migrates DATABASE_URL."""
    write_app(root)
    (root / "manage.py").write_text(MANAGE)
    return shlex.join([sys.executable, str(root / "manage.py"), "migrate"])
