"""A Django project in one file."""

import os
from collections.abc import Callable
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection, models
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import path

View = Callable[[HttpRequest], HttpResponse]


def tenant_middleware(get_response: View) -> View:
    def middleware(request: HttpRequest) -> HttpResponse:
        with connection.cursor() as cursor:
            cursor.execute("SET tenantry.tenant = %s", [request.headers["X-Tenant-Id"]])
        try:
            return get_response(request)
        finally:
            with connection.cursor() as cursor:
                cursor.execute("RESET tenantry.tenant")

    return middleware


url = urlsplit(os.environ["DATABASE_URL"])
settings.configure(
    ALLOWED_HOSTS=["*"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "HOST": url.hostname,
            "PORT": url.port,
            "NAME": url.path[1:],
            "USER": url.username,
            "PASSWORD": url.password,
            "CONN_MAX_AGE": None,
        }
    },
    MIDDLEWARE=["__main__.tenant_middleware"],
    ROOT_URLCONF="__main__",
    SECRET_KEY="only for tests",
)
django.setup()


class Note(models.Model):  # type: ignore[misc]
    body = models.TextField()

    class Meta:
        app_label = "notes"
        db_table = "notes"


def notes(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        Note.objects.create(body=request.body.decode())
    # `iterator` reads through a cursor WITH HOLD.
    return JsonResponse([note.body for note in Note.objects.order_by("id").iterator()], safe=False)


urlpatterns = [path("notes", notes)]
call_command("runserver", os.environ["PORT"], use_reloader=False)
