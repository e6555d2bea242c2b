from collections.abc import Callable

from django.contrib.contenttypes.models import ContentType
from django.db import DatabaseError, connection
from django.http import Http404, HttpRequest, HttpResponse

View = Callable[[HttpRequest], HttpResponse]


def tenant_middleware(get_response: View) -> View:
    def middleware(request: HttpRequest) -> HttpResponse:
        try:
            with connection.cursor() as cursor:
                cursor.execute("SET tenantry.tenant = %s", [request.get_host()])
        except DatabaseError as error:
            if getattr(error.__cause__, "sqlstate", None) == "3D000":
                raise Http404("No tenant has this host") from error
            raise
        ContentType.objects.clear_cache()  # Their ids differ between tenants.
        try:
            return get_response(request)
        finally:
            with connection.cursor() as cursor:
                cursor.execute("RESET tenantry.tenant")

    return middleware
