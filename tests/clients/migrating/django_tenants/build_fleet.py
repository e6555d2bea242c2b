"""Fills the empty database at DATABASE_URL with the schemas shop_1 to shop_N: python build_fleet.py N"""

import os
import sys

import django
from django.core.management import call_command


def main(size: int) -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
    django.setup()
    from customers.models import Client, Domain
    from django.contrib.auth.models import User
    from django_tenants.utils import tenant_context
    from notes.models import Note

    call_command("migrate_schemas", shared=True, verbosity=0)
    Domain.objects.create(tenant=Client.objects.create(schema_name="public", name="Site"), domain="example.com")
    User.objects.create_user("staff", "staff@example.com")
    for number in range(1, size + 1):
        client = Client(schema_name=f"shop_{number}", name=f"Shop {number}")
        client.save(verbosity=0)
        Domain.objects.create(tenant=client, domain=f"shop-{number}.example.com")
        Domain.objects.create(tenant=client, domain=f"shop-{number}.example", is_primary=False)
        with tenant_context(client):
            author = User.objects.create_user(f"owner{number}", f"owner@shop-{number}.example")
            for body in ("first", "second"):
                Note.objects.create(author=author, body=f"{body} of shop {number}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
