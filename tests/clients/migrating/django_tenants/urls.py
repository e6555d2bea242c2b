from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import path
from notes.models import Note


def notes(_request: HttpRequest) -> HttpResponse:
    return JsonResponse(list(Note.objects.order_by("id").values("body", "author__username")), safe=False)


urlpatterns = [path("notes", notes)]
